"""Integrating out the amplitudes `c` of additive cross-talk, in `d = y ∘ s + X c + n`.

`c` couples all times, which would merge the blocks of the sky's precision `M` into one. So it is
eliminated last. With `B` its coupling to `Z`, its precision is `I + X† K X − B† M⁻¹ B`, and given
`c` everything is as it is without cross-talk, for the data `d − X c`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular

from hydra_mpi.likelihood import fields
from hydra_mpi.likelihood.binned import Marginal, sweep_bins
from hydra_mpi.likelihood.conditional import Conditional, SkyDraw, System
from hydra_mpi.likelihood.sketch import gram
from hydra_mpi.model.crosstalk import Crosstalk
from hydra_mpi.model.model import BandpowerPrior
from hydra_mpi.numerics import Complex, Mask, Real, complex_normal, power

#: The modes are made dense this many samples at a time.
CHUNK_SAMPLES = 2**21
#: Where cross-talk has this share as many functions of time as the EoR, a band power given `c`
#: hardly moves, so it is moved with `c` integrated out as well.
LARGE_SHARE = 1 / 8
#: That takes a matrix of at most the first size, or the second if the share is smaller. The size
#: of the sky's own blocks is always allowed.
NEEDED_SIZE, CHEAP_SIZE = 1500, 400


class CrosstalkPrecision:
    """What depends on `b` alone: the data's precision on `c`, and on `c` against `Z`."""

    def __init__(self, crosstalk: Crosstalk, plain: Conditional) -> None:
        unit = np.eye(crosstalk.count, dtype=complex)
        step = max(1, CHUNK_SAMPLES // plain.gain.size)
        direct, couplings = [], []
        for first in range(0, crosstalk.count, step):
            modes = crosstalk.field(unit[first : first + step])
            weighted, coupling = plain.weigh(modes.swapaxes(0, 1))
            direct.append(crosstalk.project(weighted))
            couplings.append(coupling)
        #: (mode, mode) `I + X† K X`.
        self.direct = unit + np.hstack(direct)
        #: (vector, mode, element) `B`.
        self.couplings = np.concatenate(couplings, axis=1)


@dataclass(frozen=True)
class Bordered:
    """What the data say of the EoR at some delays, and of `c` with it."""

    #: For `c = 0`.
    eor: Marginal
    #: As in `CrosstalkPrecision`.
    couplings: Complex
    direct: Complex
    #: (mode,) the information on `c`, for `Z = 0`.
    side: Complex

    @property
    def columns(self) -> Complex:
        """(vector, mode + 1, element) the couplings, and then the information on `Z`."""
        return np.concatenate([self.couplings, self.eor.information[:, None]], axis=1)

    def of_crosstalk(self, solved: Complex) -> tuple[Complex, Complex]:
        """Return the Cholesky factor of the precision of `c`, and its whitened mean.

        `solved` is `L⁻¹ columns`, for the elements that are integrated out.
        """
        lost = gram(solved)[:-1]
        root = np.linalg.cholesky(self.direct - lost[:, :-1]).astype(complex)
        return root, solve_triangular(root, self.side - lost[:, -1], lower=True)

    def merged(self, keep: Mask, bandpower: Real) -> Marginal:
        """Integrate out `c`, and the delays that are not kept. That leaves a single block."""
        columns, starts = self.columns, self.eor.starts
        vectors, count, size = columns.shape
        whole = replace(self.eor, information=columns.reshape(-1, size), starts=starts * count)
        part, solved = whole.only(keep, bandpower)
        root, fit = self.of_crosstalk(solved.reshape(vectors, count, -1))
        # Each delay now has its elements of all the vectors.
        by_delay = part.information.reshape(vectors, count, -1, part.rank)
        border = by_delay.transpose(1, 2, 0, 3).reshape(count, -1)
        hidden = solve_triangular(root, border[:-1].conj(), lower=True)
        precision = _merged(part.precision.repeat(np.diff(starts), axis=0), part.rank)
        precision -= hidden.T @ hidden.conj()
        information = border[-1] - fit @ hidden.conj()
        return Marginal(precision[None], information[None], np.arange(2), part.delays)


def is_worth_merging(crosstalk: Crosstalk, eor: Marginal, delays: int) -> bool:
    """Whether to move the band powers of so many delays with `c` integrated out."""
    functions = len(eor.information) * eor.rank
    needed = crosstalk.count >= LARGE_SHARE * functions * len(crosstalk.spectra)
    allowed = max(eor.precision.shape[1], NEEDED_SIZE if needed else CHEAP_SIZE)
    return 0 < functions * delays <= allowed


class CrosstalkSystem(System):
    def given(self, systematics: Complex, bandpower: Real) -> "WithCrosstalk":
        return WithCrosstalk(super().given(systematics, bandpower))


class WithCrosstalk(Conditional):
    """`p(e, a, c | b, P, d)`, and the marginal likelihood of `b` and `P` that normalises it."""

    def __init__(self, plain: Conditional, coupling: CrosstalkPrecision | None = None) -> None:
        super().__init__(plain._likelihood, plain.bandpower)
        assert self.system.model.crosstalk is not None
        self._plain, self._crosstalk = plain, self.system.model.crosstalk
        if coupling:
            self._coupling = coupling

    def with_bandpower(self, bandpower: Real) -> "WithCrosstalk":
        return WithCrosstalk(self._plain.with_bandpower(bandpower), self.__dict__.get("_coupling"))

    def swept(self, prior: BandpowerPrior, rng: Generator | None) -> "WithCrosstalk":
        """Sweep given a draw of `c`, and then without it over the delays where it matters."""
        amplitudes = self._mean_amplitudes if rng is None else self._drawn_amplitudes(rng)
        bandpower = self._given(amplitudes).swept(prior, rng).bandpower
        shared = self._crosstalk.block(prior.bin_of_delay)
        if is_worth_merging(self._crosstalk, self._bordered.eor, int(shared.sum())):
            bandpower = sweep_bins(self.marginal(shared, bandpower), bandpower, prior, rng)
        return self.with_bandpower(bandpower)

    def marginal(self, delays: Mask, bandpower: Real) -> Marginal:
        """Return what the data say of some delays, with the others and `c` integrated out."""
        return self._bordered.merged(delays, bandpower)

    @property
    def _bordered(self) -> Bordered:
        (side, information), delays = self._data, np.arange(len(self.bandpower))
        eor = Marginal(
            self._likelihood.precision, information[:, 0], self.system.eor.starts, delays
        )
        return Bordered(eor, self._coupling.couplings, self._coupling.direct, side)

    def draw(self, rng: Generator) -> SkyDraw:
        amplitudes = self._drawn_amplitudes(rng)
        return replace(self._given(amplitudes).draw(rng), crosstalk=amplitudes)

    @cached_property
    def mean(self) -> SkyDraw:
        return replace(self._at_mean.mean, crosstalk=self._mean_amplitudes)

    @cached_property
    def log_likelihood(self) -> float:
        log_determinant = 2 * np.log(self._root.diagonal().real).sum()
        penalty = power(self._mean_amplitudes).sum()
        return float(self._at_mean.log_likelihood - penalty - log_determinant)

    def misfit(self, sky: SkyDraw) -> float:
        vis = self.vis - self._crosstalk.field(sky.crosstalk)
        return fields.misfit(vis, self.system.model.baseline.weights, self.gain, sky.total)

    @cached_property
    def gradient(self) -> Complex:
        return self._at_mean.gradient

    @cached_property
    def curvature(self) -> Complex:
        """The curvature given `c`, less what cross-talk can mimic."""
        response = self.system.model.systematics.modes * self.mean.total
        weighted, couplings = self._plain.weigh(response.swapaxes(0, 1))
        mimicked = self._whiten(self._crosstalk.project(weighted), couplings)
        return self._at_mean.curvature - mimicked.conj().T @ mimicked

    def sketch(self) -> None:
        return None

    @cached_property
    def _coupling(self) -> CrosstalkPrecision:
        return CrosstalkPrecision(self._crosstalk, self._plain)

    @cached_property
    def _data(self) -> tuple[Complex, Complex]:
        """(mode,) `X† K d`, and the (vector, 1, element) information on `Z`."""
        weighted, information = self._plain.weigh(self._plain.vis[:, None])
        return self._crosstalk.project(weighted)[:, 0], information

    @cached_property
    def _hidden(self) -> Complex:
        return self._plain.whiten(self._coupling.couplings)

    @cached_property
    def _root(self) -> Complex:
        """The Cholesky factor of the precision of `c`, with the sky integrated out."""
        return np.linalg.cholesky(self._coupling.direct - gram(self._hidden))

    def _whiten(self, direct: Complex, couplings: Complex) -> Complex:
        """Return what (mode, column) fields say of `c`, in units of its posterior scatter."""
        through_sky = (self._hidden.conj() @ self._plain.whiten(couplings).mT).sum(axis=0)
        return solve_triangular(self._root, direct - through_sky, lower=True, check_finite=False)

    @cached_property
    def _whitened_amplitudes(self) -> Complex:
        side, information = self._data
        return self._whiten(side[:, None], information)[:, 0]

    @cached_property
    def _mean_amplitudes(self) -> Complex:
        return self._amplitudes(self._whitened_amplitudes)

    def _drawn_amplitudes(self, rng: Generator) -> Complex:
        scatter = complex_normal(rng, (self._crosstalk.count,))
        return self._amplitudes(self._whitened_amplitudes + scatter)

    def _amplitudes(self, whitened: Complex) -> Complex:
        return solve_triangular(self._root, whitened, lower=True, trans="C", check_finite=False)

    @cached_property
    def _at_mean(self) -> Conditional:
        return self._given(self._mean_amplitudes)

    def _given(self, amplitudes: Complex) -> Conditional:
        return self._plain.with_data(self._plain.vis - self._crosstalk.field(amplitudes))


def _merged(stack: Complex, rank: int) -> Complex:
    """Return a stack's blocks as one matrix, in the order (delay, block, element of a delay)."""
    blocks, size, _ = stack.shape
    places = np.arange(blocks * size).reshape(-1, blocks, rank).swapaxes(0, 1).reshape(blocks, size)
    merged = np.zeros((blocks * size, blocks * size), complex)
    merged[places[:, :, None], places[:, None]] = np.triu(stack)
    return merged
