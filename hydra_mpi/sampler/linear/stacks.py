"""Compiled operations on a stack of matrices.

`stack[block, column, row]` holds each matrix in LAPACK's order. Of a Hermitian or triangular one,
only `row >= column` is set. A block acts on the vectors `starts[block]` to `starts[block + 1]`.
"""

import numpy as np

from hydra_mpi.arrays import Complex, Index, Real
from hydra_mpi.sampler.compiled import compiled
from hydra_mpi.sampler.linear import lapack
from hydra_mpi.sampler.linear.lapack import at


@compiled
def circulant_less_square(first_column: Complex, roots: Complex) -> Complex:
    """Return each circulant minus `W W†`, with the columns of `W` in `roots[block]`."""
    blocks, count, size = roots.shape
    stack = np.empty((blocks, size, size), np.complex128)
    for block in range(blocks):
        for column in range(size):
            source, target = first_column[block], stack[block, column, column:]
            for lag in range(size - column):
                target[lag] = source[lag]
        lapack.subtract_square(
            size, count, at(roots, (block, 0, 0)), size, at(stack, (block, 0, 0)), size
        )
    return stack


@compiled
def kronecker_sum(stack: Complex, weights: Real, out: Complex) -> None:
    """Set `out` to `Σ stack[g] ⊗ S[g]`, for real symmetric `S`.

    `weights[pair, g]` holds the lower triangle of `S[g]`, row by row.
    """
    blocks, size, _ = stack.shape
    pairs, rank = len(weights), len(out) // size
    sums = np.empty((pairs, size), np.complex128)
    for column in range(size):
        source, target = at(stack, (0, column, column)), at(sums, (0, column))
        lapack.multiply_real(
            2 * (size - column), pairs, blocks,
            source, 2 * size * size, at(weights, (0, 0)), blocks, target, 2 * size,
        )  # fmt: skip
        for j in range(rank):
            for i in range(rank):
                pair = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
                for row in range(column, size):
                    out[column * rank + j, row * rank + i] = sums[pair, row]


@compiled
def factorise(stack: Complex, diagonal: Real, factors: Complex) -> bool:
    """Set `factors` to the Cholesky factors of `stack + diag(diagonal)`, if they exist."""
    blocks, size, _ = stack.shape
    for block in range(blocks):
        for column in range(size):
            source, target = stack[block, column, column:], factors[block, column, column:]
            for row in range(size - column):
                target[row] = source[row]
            target[0] += diagonal[column]
        if not lapack.cholesky(size, at(factors, (block, 0, 0)), size):
            return False
    return True


@compiled
def solve(factors: Complex, starts: Index, form: int, vectors: Complex) -> None:
    """Multiply the (vector, element) array in place by `L⁻¹`, or by `L⁻†`."""
    blocks, size, _ = factors.shape
    for block in range(blocks):
        first, count = starts[block], starts[block + 1] - starts[block]
        matrix, part = at(factors, (block, 0, 0)), at(vectors, (first, 0))
        lapack.solve(lapack.LEFT, form, size, count, matrix, size, part, size)


@compiled
def multiply(stack: Complex, starts: Index, form: int, vectors: Complex) -> Complex:
    """Return the (vector, element) array multiplied by each general matrix, or by its adjoint."""
    blocks, columns, rows = stack.shape
    length, inner = (rows, columns) if form == lapack.PLAIN else (columns, rows)
    out = np.zeros((len(vectors), length), np.complex128)
    for block in range(blocks if columns else 0):
        first, count = starts[block], starts[block + 1] - starts[block]
        lapack.multiply(
            form, length, count, inner, 1.0, at(stack, (block, 0, 0)), rows,
            at(vectors, (first, 0)), inner, 0.0, at(out, (first, 0)), length,
        )  # fmt: skip
    return out
