"""Band powers that are shared by the delays of a bin, with the sky integrated out.

With every other delay integrated out, the coefficients of a bin have a precision `A` and one
prior variance. The eigenvectors of `A` are then independent modes, and the density of that
variance is the one in `one_delay`. The bins are visited by halving, as in `sweep`.
"""

from dataclasses import dataclass
from math import exp, log

import numpy as np
from numpy.random import Generator

from hydra_mpi.likelihood import lapack, one_delay
from hydra_mpi.likelihood.compiled import compiled
from hydra_mpi.likelihood.lapack import LEFT, PLAIN, at
from hydra_mpi.likelihood.sweep import HUGE, TINY
from hydra_mpi.model.model import BandpowerPrior
from hydra_mpi.numerics import Complex, Index, Mask, Real, power

_UNUSED = np.random.default_rng(0)


@dataclass(frozen=True)
class Marginal:
    """What the data say of the coefficients `Z` of some delays, with the rest integrated out."""

    #: The precision that the data give, as in `stacks`. A delay's elements are next to each other.
    precision: Complex
    #: (vector, element) that precision, plus the prior's, times the mean.
    information: Complex
    #: (block + 1,) each block's first vector.
    starts: Index
    #: (delay,) which delays these are, ascending.
    delays: Index

    @property
    def rank(self) -> int:
        return self.precision.shape[1] // len(self.delays)

    def only(self, keep: Mask, bandpower: Real) -> tuple["Marginal", Complex]:
        """Integrate out the delays that are not kept, at their band powers.

        Also return `L⁻¹` times their information, where `L L†` is their posterior precision.
        """
        kept = keep.repeat(self.rank)
        prior = 1 / bandpower[self.delays[~keep]].repeat(self.rank)
        precision = np.empty((len(self.precision), kept.sum(), kept.sum()), complex)
        information, solved = (self.information.compress(part, axis=1) for part in (kept, ~kept))
        places = np.flatnonzero(kept), np.flatnonzero(~kept)
        if not _eliminate(
            self.precision, self.starts, *places, prior, precision, information, solved
        ):
            raise np.linalg.LinAlgError("the sky's precision matrix is not positive definite")
        return Marginal(precision, information, self.starts, self.delays[keep]), solved


def sweep_bins(
    data: Marginal, bandpower: Real, prior: BandpowerPrior, rng: Generator | None
) -> Real:
    """Draw the band power of each bin in `data` given the others, or with no `rng` maximise it."""
    bandpower = bandpower.copy()

    def visit(part: Marginal) -> None:
        bins = prior.bin_of_delay[part.delays]
        distinct = np.unique(bins)
        if len(distinct) == 1:
            bandpower[part.delays] = _update(part, bandpower, prior, rng)
            return
        lower = bins < distinct[len(distinct) // 2]
        visit(part.only(lower, bandpower)[0])
        visit(part.only(~lower, bandpower)[0])

    visit(data)
    return bandpower


def _update(one: Marginal, bandpower: Real, prior: BandpowerPrior, rng: Generator | None) -> float:
    """Return the new band power of a single bin."""
    # A stack holds the transposes, so these are the conjugates of the eigenvectors.
    precisions, axes = np.linalg.eigh(one.precision, UPLO="U")
    counts = np.diff(one.starts)
    amplitudes = (one.information[:, None] @ axes.repeat(counts, axis=0))[:, 0]
    squares = np.add.reduceat(power(amplitudes), one.starts[:-1])
    delay = one.delays[0]
    return _move(
        bandpower[delay],
        precisions,
        counts,
        squares,
        0.0 if prior.log_uniform[delay] else 1.0,
        max(float(prior.low[delay]), TINY),
        min(float(prior.high[delay]), HUGE),
        rng or _UNUSED,
        rng is None,
    )


@compiled
def _move(
    start: float,
    precisions: Real,
    counts: Index,
    squares: Real,
    slope: float,
    low: float,
    high: float,
    rng: Generator,
    maximise: bool,
) -> float:
    blocks, size = precisions.shape
    modes = np.empty((4, blocks * size))
    for block in range(blocks):
        for j in range(size):
            mode = block * size + j
            one_delay.set_mode(modes, mode, precisions[block, j], counts[block], squares[block, j])
    here = log(min(max(start, low), high))
    if maximise:
        here = one_delay.peak(here, modes, log(low), log(high))
    else:
        here = one_delay.draw(here, modes, slope, log(low), log(high), rng)
    return min(max(exp(here), low), high)


@compiled
def _eliminate(
    parent: Complex,
    starts: Index,
    kept: Index,
    gone: Index,
    prior: Real,
    child: Complex,
    information: Complex,
    solved: Complex,
) -> bool:
    """Set `child` to the Schur complement, and update both parts of the information in place."""
    left, count = len(kept), len(gone)
    corner, border = np.empty((count, count), np.complex128), np.empty((count, left), np.complex128)
    for block in range(len(parent)):
        matrix = parent[block]
        for j in range(left):
            for i in range(j, left):
                child[block, j, i] = matrix[kept[j], kept[i]]
        if count == 0:
            continue
        for j in range(count):
            for i in range(j, count):
                corner[j, i] = matrix[gone[j], gone[i]]
            corner[j, j] += prior[j]
            for i in range(left):
                column, row = gone[j], kept[i]
                below = row > column
                border[j, i] = matrix[column, row] if below else matrix[row, column].conjugate()
        first, vectors = starts[block], starts[block + 1] - starts[block]
        factor, side, part = at(corner, (0, 0)), at(border, (0, 0)), at(solved, (first, 0))
        if not lapack.cholesky(count, factor, count):
            return False
        lapack.solve(lapack.RIGHT, lapack.ADJOINT, left, count, factor, count, side, left)
        lapack.subtract_square(left, count, side, left, at(child, (block, 0, 0)), left)
        lapack.solve(LEFT, PLAIN, count, vectors, factor, count, part, count)
        lapack.multiply(
            PLAIN, left, vectors, count, -1.0, side, left, part, count,
            1.0, at(information, (first, 0)), left,
        )  # fmt: skip
    return True
