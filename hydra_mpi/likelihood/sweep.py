"""Visit every delay with all the others integrated out, by halving.

To update the band powers of a range of delays, integrate out its upper half and update the lower;
then integrate out the lower half, at its new band powers, and update the upper. Each range of one
delay is left with exactly what the data say of it. Its own prior never enters that, so nothing
cancels however small or large its band power is. The sweep costs 7/3 of a Cholesky factorisation,
and the eliminations that reach the last delay are that factorisation, at the new band powers.

Matrices are stacks as in `stacks`, with the `rank` elements of a delay next to each other. The
right-hand sides are held as conjugate rows below them, so that loops run along the vectors.
"""

from functools import cache
from math import exp, log, sqrt

import numpy as np
from numba.extending import register_jitable
from numpy import uintp
from numpy.random import Generator

from hydra_mpi.likelihood import lapack, one_delay
from hydra_mpi.likelihood.compiled import compiled
from hydra_mpi.likelihood.lapack import at
from hydra_mpi.model.model import BandpowerPrior
from hydra_mpi.numerics import Complex, Index, Real

#: Up to this size plain loops are faster than calls to LAPACK.
SMALL = 12
#: Bounds on P that keep its logarithm and its products finite.
TINY, HUGE = 1e-200, 1e200


def sweep(
    stack: Complex,
    vectors: Complex,
    starts: Index,
    bandpower: Real,
    prior: BandpowerPrior,
    rng: Generator | None,
) -> tuple[Real, Complex, Complex]:
    """Return new band powers, the Cholesky factors `L` of `stack + diag(1/P)`, and `L⁻¹ vectors`.

    Each band power is drawn given the others, or moved to its peak if there is no `rng`.
    """
    delays = len(bandpower)
    rank = stack.shape[1] // delays
    schedule = _schedule(delays)
    sizes = [rank * -(-delays // 2**depth) for depth in range(1, schedule[:, 0].max() + 1)]
    matrices = [stack, *(np.empty((len(stack), size, size), complex) for size in sizes)]
    rows = np.conjugate(vectors.T, order="C")
    sides = [rows, *(np.empty((size, len(vectors)), complex) for size in sizes)]
    bandpower, factors, solved = bandpower.copy(), np.empty_like(stack), np.empty_like(rows)
    limits = np.array([np.maximum(prior.low, TINY), np.minimum(prior.high, HUGE)])
    # Numba compiles once for each length of tuple, so the length is fixed by padding.
    padding = 16 - len(matrices)
    if not _run(
        schedule,
        (*matrices, *[stack] * padding),
        (*sides, *[rows] * padding),
        starts,
        bandpower,
        limits,
        np.where(prior.log_uniform, 0.0, 1.0),
        factors,
        solved,
        rng or _UNUSED,
        rng is None,
    ):
        raise np.linalg.LinAlgError("the sky's precision matrix is not positive definite")
    return bandpower, factors, np.conjugate(solved.T, order="C")


_UNUSED = np.random.default_rng(0)


@cache
def _schedule(delays: int) -> Index:
    """List the work as rows of (depth, first delay, end, first delay to eliminate, end of those).

    A row that eliminates nothing updates its one delay.
    """

    def visit(depth: int, first: int, end: int) -> list[tuple[int, ...]]:
        if end - first == 1:
            return [(depth, first, end, first, first)]
        middle = (first + end) // 2
        return [
            (depth, first, end, middle, end),
            *visit(depth + 1, first, middle),
            (depth, first, end, first, middle),
            *visit(depth + 1, middle, end),
        ]

    rows = visit(0, 0, delays)
    return np.array([*rows, (rows[-1][0], delays - 1, delays, delays - 1, delays)], np.intp)


@compiled
def _run(
    schedule: Index,
    matrices: tuple[Complex, ...],
    sides: tuple[Complex, ...],
    starts: Index,
    bandpower: Real,
    limits: Real,
    slope: Real,
    factors: Complex,
    solved: Complex,
    rng: Generator,
    maximise: bool,
) -> bool:
    blocks, size, _ = factors.shape
    rank = size // len(bandpower)
    panel = np.empty(((size + rank) // 2 + rank, size), np.complex128)
    precision = np.empty(size)
    modes, basis = np.empty((4, blocks * rank)), np.ones((rank, rank), np.complex128)
    for task in range(len(schedule)):
        depth, first, end = schedule[task, 0], schedule[task, 1], schedule[task, 2]
        gone, gone_end = schedule[task, 3], schedule[task, 4]
        if gone == gone_end:
            if not _measure(matrices[depth], sides[depth], starts, basis, modes):
                return False
            low, high = log(limits[0, first]), log(limits[1, first])
            here = min(max(log(bandpower[first]), low), high)
            if maximise:
                here = one_delay.peak(here, modes, low, high)
            else:
                here = one_delay.draw(here, modes, slope[first], low, high, rng)
            bandpower[first] = min(max(exp(here), limits[0, first]), limits[1, first])
            continue
        count = (gone_end - gone) * rank
        for element in range(count):
            precision[element] = 1 / bandpower[gone + element // rank]
        # The last elimination of each element is the one that belongs to the factorisation.
        corner = first * rank if gone == first and end == len(bandpower) else -1
        if not _eliminate(
            matrices[depth], sides[depth], matrices[depth + 1], sides[depth + 1], starts,
            (end - first) * rank, (gone - first) * rank, count,
            precision, panel, solved[gone * rank :], factors, corner,
        ):  # fmt: skip
            return False
    return True


@register_jitable(error_model="numpy")
def _eliminate(
    parent: Complex,
    parent_side: Complex,
    child: Complex,
    child_side: Complex,
    starts: Index,
    size: int,
    gone: int,
    count: int,
    precision: Real,
    panel: Complex,
    solved: Complex,
    factors: Complex,
    corner: int,
) -> bool:
    """Integrate `count` elements, from `gone` on, out of `parent`, and leave the rest in `child`.

    `panel` gets their columns of the Cholesky factor, and so does `factors`, from its diagonal
    element `corner` on, unless that is negative. `solved` gets their part of the solution.
    """
    left = size - count
    kept = count if gone == 0 else 0
    stride, child_stride, vectors = panel.shape[1], child.shape[1], solved.shape[1]
    _copy_rows(parent_side[gone : gone + count], solved)
    _copy_rows(parent_side[kept : kept + left], child_side)
    for block in range(len(parent)):
        first, end = starts[block], starts[block + 1]
        for j in range(count):
            for i in range(j, count):
                panel[j, i] = parent[block, gone + j, gone + i]
            panel[j, j] += precision[j]
            if gone == 0:
                for i in range(count, size):
                    panel[j, i] = parent[block, j, i]
            else:
                for i in range(left):
                    panel[j, count + i] = parent[block, i, gone + j].conjugate()
        for j in range(left):
            for i in range(j, left):
                child[block, j, i] = parent[block, kept + j, kept + i]

        if size <= SMALL:
            for j in range(count):
                if not panel[j, j].real > 0:
                    return False
                scale = 1 / sqrt(panel[j, j].real)
                for i in range(j, size):
                    panel[j, i] = complex(panel[j, i].real * scale, panel[j, i].imag * scale)
                for k in range(j + 1, count):
                    weight = panel[j, k].conjugate()
                    for i in range(k, size):
                        panel[k, i] -= weight * panel[j, i]
                for k in range(left):
                    weight = panel[j, count + k].conjugate()
                    for i in range(k, left):
                        child[block, k, i] -= weight * panel[j, count + i]
                for vector in range(uintp(first), uintp(end)):
                    solved[j, vector] *= scale
                for i in range(j + 1, count):
                    weight = panel[j, i].conjugate()
                    for vector in range(uintp(first), uintp(end)):
                        solved[i, vector] -= weight * solved[j, vector]
                for i in range(left):
                    weight = panel[j, count + i].conjugate()
                    for vector in range(uintp(first), uintp(end)):
                        child_side[i, vector] -= weight * solved[j, vector]
        else:
            top, below, part = at(panel, (0, 0)), at(panel, (0, count)), at(solved, (0, first))
            if not lapack.cholesky(count, top, stride):
                return False
            lapack.solve(lapack.RIGHT, lapack.ADJOINT, left, count, top, stride, below, stride)
            lapack.subtract_square(
                left, count, below, stride, at(child, (block, 0, 0)), child_stride
            )
            lapack.solve(
                lapack.RIGHT, lapack.ADJOINT, end - first, count, top, stride, part, vectors
            )
            lapack.subtract_product(
                end - first, left, count, part, vectors, below, stride,
                at(child_side, (0, first)), vectors,
            )  # fmt: skip

        if corner >= 0:
            for j in range(count):
                for i in range(j, size):
                    factors[block, corner + j, corner + i] = panel[j, i]
    return True


@register_jitable
def _copy_rows(source: Complex, target: Complex) -> None:
    for row in range(len(source)):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@register_jitable(error_model="numpy")
def _measure(stack: Complex, side: Complex, starts: Index, basis: Complex, modes: Real) -> bool:
    """Fill `modes` for `one_delay`, from the corner of each matrix that is the size of `basis`."""
    rank = len(basis)
    for block in range(len(stack)):
        mode = block * rank
        modes[0, mode] = stack[block, 0, 0].real
        if rank > 1:
            for j in range(rank):
                for i in range(j, rank):
                    basis[j, i] = stack[block, j, i]
            values = at(modes, (0, mode))
            work, real_work = np.empty(3 * rank, np.complex128), np.empty(3 * rank)
            if not lapack.diagonalise(rank, at(basis, (0, 0)), rank, values, work, real_work):
                return False
        for j in range(rank):
            total = 0.0
            for vector in range(starts[block], starts[block + 1]):
                amplitude = 0j
                for i in range(rank):
                    amplitude += basis[j, i] * side[i, vector]
                total += amplitude.real**2 + amplitude.imag**2
            count = starts[block + 1] - starts[block]
            one_delay.set_mode(modes, mode + j, modes[0, mode + j], count, total)
    return True
