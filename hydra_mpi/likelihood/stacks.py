"""Compiled operations on a stack of matrices.

`stack[block, column, row]` holds each matrix in LAPACK's order. Of a Hermitian or triangular one,
only `row >= column` is set. A block acts on the vectors `starts[block]` to `starts[block + 1]`.
"""

import numpy as np

from hydra_mpi.likelihood import lapack
from hydra_mpi.likelihood.compiled import compiled
from hydra_mpi.likelihood.lapack import at
from hydra_mpi.numerics import Complex, Index, Real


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
def subtract_gram(stack: Complex, columns: Complex) -> None:
    """Subtract from each matrix the inner products of the first of its (block, column, row)."""
    blocks, size, _ = stack.shape
    length = columns.shape[2]
    for block in range(blocks):
        source, target = at(columns, (block, 0, 0)), at(stack, (block, 0, 0))
        lapack.subtract_gram(size, length, source, length, target, size)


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


def factors_at(stack: Complex, bandpower: Real) -> Complex:
    """Return the Cholesky factors of `stack + diag(1/P)`."""
    factors = np.empty_like(stack)
    if not _factorise(stack, 1 / bandpower.repeat(stack.shape[1] // len(bandpower)), factors):
        raise np.linalg.LinAlgError("the sky's precision matrix is not positive definite")
    return factors


@compiled
def _factorise(stack: Complex, diagonal: Real, factors: Complex) -> bool:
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
def whiten(basis: Complex, transform: Complex, weights: Real, prior: Complex) -> Real:
    """Multiply each `G` in `basis`, and its `transform`, by `L⁻†`, where `L L† = prior + G† w G`.

    Return each `ln det L L†`, or NaN where there is no such `L`.
    """
    blocks, count, size = basis.shape
    logs, weighted = np.zeros(blocks), np.empty((count, size), np.complex128)
    for block in range(blocks if count else 0):
        normal, columns = prior[block].copy(), at(basis, (block, 0, 0))
        for column in range(count):
            for row in range(size):
                weighted[column, row] = basis[block, column, row] * weights[block, row]
        lower = at(normal, (0, 0))
        lapack.multiply(
            lapack.ADJOINT, count, count, size, 1.0, columns, size,
            at(weighted, (0, 0)), size, 1.0, lower, count,
        )  # fmt: skip
        if not lapack.cholesky(count, lower, count):
            logs[block] = np.nan
            continue
        for matrix, rows in ((columns, size), (at(transform, (block, 0, 0)), count)):
            lapack.solve(lapack.RIGHT, lapack.ADJOINT, rows, count, lower, count, matrix, rows)
        for column in range(count):
            logs[block] += 2 * np.log(normal[column, column].real)
    return logs


@compiled
def log_determinant(factors: Complex, starts: Index, scales: Real) -> float:
    """Return `ln det (L L† diag(scales))`, summed over each block's vectors."""
    total = 0.0
    for block in range(len(factors)):
        logs = 0.0
        for row in range(len(scales)):
            logs += np.log(factors[block, row, row].real ** 2 * scales[row])
        total += logs * (starts[block + 1] - starts[block])
    return total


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
