"""The sky's Gaussian distribution given `b` and `P`: all the algebra that the steps need.

Everything is computed on first use and kept, so a step pays only for what it asks.
"""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.random import Generator

from hydra_mpi.likelihood import fields, stacks
from hydra_mpi.likelihood.binned import Marginal, sweep_bins
from hydra_mpi.likelihood.eor import eor_space
from hydra_mpi.likelihood.foregrounds import ForegroundSpace, Whitened
from hydra_mpi.likelihood.groups import Groups, find_groups
from hydra_mpi.likelihood.lapack import ADJOINT, PLAIN
from hydra_mpi.likelihood.sketch import Sketch, condensed, gram
from hydra_mpi.likelihood.sweep import sweep
from hydra_mpi.model.model import BandpowerPrior, Model
from hydra_mpi.numerics import Arrays, Complex, Real, complex_normal, power

#: Two curvatures cost about as much, for each sample of each mode, as this much of the cubed size
#: of a matrix that is factorised.
CUBES_PER_SAMPLE = 2000


@dataclass(frozen=True)
class SkyDraw:
    #: (time, channel)
    eor: Complex
    #: (time, channel), zero at the times that are left out.
    foreground: Complex
    #: (time, mode) `a`.
    amplitudes: Complex
    #: (delay,) `β = Σ |Z|²` (Eq. 16), over the `System.samples` coefficients that the data see.
    beta: Real
    #: (mode,) the amplitudes `c` of the cross-talk, which is drawn with the sky.
    crosstalk: Complex = field(default_factory=lambda: np.zeros(0, complex))

    @cached_property
    def total(self) -> Complex:
        return self.eor + self.foreground


class System:
    """What depends on the model alone."""

    def __init__(self, model: Model, groups: Groups | None = None) -> None:
        self.model = model
        self.groups = groups or find_groups(model)
        self.foregrounds = ForegroundSpace(model, self.groups)
        self.eor = eor_space(model, self.groups)

    @cached_property
    def samples(self) -> int:
        """How many coefficients of each delay the data see."""
        return int(self.eor.counted.sum())

    @cached_property
    def modes(self) -> Complex:
        """(mode, time · channel)"""
        return self.model.systematics.modes.reshape(-1, self.model.baseline.vis.size)

    def given(self, systematics: Complex, bandpower: Real) -> "Conditional":
        return Conditional(GivenGain(self, systematics), bandpower)

    def sky_from_fields(self, eor: Complex, foreground: Complex) -> SkyDraw:
        """Describe given fields by their nearest coefficients."""
        sums = self.eor.project(eor).reshape(len(self.eor.norms), -1, self.eor.rank)
        coefficients = sums / np.where(self.eor.counted, self.eor.norms, 1)[:, None]
        amplitudes = np.linalg.lstsq(self.model.foregrounds.basis, foreground.T)[0].T.astype(
            complex
        )
        return SkyDraw(eor, foreground, amplitudes, self.beta(coefficients))

    def beta(self, coefficients: Complex) -> Real:
        rows = np.ascontiguousarray(coefficients).reshape(len(coefficients), -1)
        return fields.squares_by_delay(rows, self.eor.counted)


class GivenGain:
    """What depends on `b`: the data as a Gaussian in `Z`, with the foregrounds integrated out."""

    def __init__(self, system: System, systematics: Complex) -> None:
        self.system, self.systematics = system, systematics
        self.vis = system.model.baseline.vis
        self.gain = 1 + (systematics @ system.modes).reshape(system.model.baseline.shape)

    def of(self, vis: Complex) -> "GivenGain":
        """Return the same for other data, with whatever matrices have been computed."""
        other = copy.copy(self)
        other.vis = vis
        for name in ("smooth_fit", "information"):
            other.__dict__.pop(name, None)
        return other

    @cached_property
    def weighted_gain(self) -> Complex:
        """`ȳ w`"""
        return self.gain.conj() * self.system.model.baseline.weights

    @cached_property
    def effective(self) -> Real:
        """`|y|² w`"""
        return power(self.gain) * self.system.model.baseline.weights

    @cached_property
    def whitened(self) -> Whitened:
        return self.system.foregrounds.whiten(self.effective[self.system.groups.leaders])

    @cached_property
    def precision(self) -> Complex:
        effective = self.effective[self.system.groups.leaders]
        return self.system.eor.precision(effective, self.whitened.basis * effective[:, None])

    @cached_property
    def smooth_fit(self) -> Complex:
        """The whitened foreground coordinates that fit the data with no EoR."""
        return self.whitened.project(self.weighted_gain * self.vis)

    @cached_property
    def information(self) -> Complex:
        """The right-hand side: `precision + 1/P` times the mean of `Z`."""
        residual = self.vis - self.gain * self.whitened.field(self.smooth_fit)
        return self.system.eor.project(self.weighted_gain * residual)


class Conditional:
    """`p(e, a | b, P, d)`, and the marginal likelihood of `b` and `P` that normalises it."""

    def __init__(self, likelihood: GivenGain, bandpower: Real) -> None:
        self._likelihood = likelihood
        self.system = likelihood.system
        self.systematics, self.gain = likelihood.systematics, likelihood.gain
        self.bandpower, self.vis = bandpower, likelihood.vis
        self.parameters: Arrays = {"bandpower": bandpower, "systematics": self.systematics}
        #: What else it is conditioned on, which a snapshot must hold too.
        self.latent: Arrays = {}

    def with_data(self, vis: Complex) -> "Conditional":
        """Return the same for other data. The matrices, and any factors, are shared."""
        precision, data = self._likelihood.precision, self._likelihood.of(vis)
        data.precision = precision
        other = Conditional(data, self.bandpower)
        if "_factors" in self.__dict__:
            other._factors = self._factors
        return other

    def weigh(self, columns: Complex) -> tuple[Complex, Complex]:
        """Return `K J` for (time, column, channel) fields `J`, and its coupling to `Z`."""
        data = self._likelihood
        absorbed = data.whitened.project(data.weighted_gain[:, None] * columns)
        left = columns - data.gain[:, None] * data.whitened.field(absorbed)
        couplings = self.system.eor.project(data.weighted_gain[:, None] * left)
        return self.system.model.baseline.weights[:, None] * left, couplings

    def whiten(self, couplings: Complex) -> Complex:
        """Return `L⁻¹` times (vector, column, element) couplings, where `L L† = M`."""
        solved = couplings.copy()
        rows = solved.reshape(-1, solved.shape[2])
        stacks.solve(self._factors, self.system.eor.starts * solved.shape[1], PLAIN, rows)
        return solved

    def with_bandpower(self, bandpower: Real) -> "Conditional":
        return Conditional(self._likelihood, bandpower)

    def with_systematics(self, systematics: Complex) -> "Conditional":
        return self.system.given(systematics, self.bandpower)

    def swept(self, prior: BandpowerPrior, rng: Generator | None) -> "Conditional":
        """Draw each band power in turn, with the sky integrated out, or move it to its peak."""
        data, starts = self._likelihood, self.system.eor.starts
        # The old factors are as large as the new ones, and can be computed again.
        self.__dict__.pop("_factors", None)
        if prior.bins is not None:
            whole = Marginal(data.precision, data.information, starts, np.arange(len(prior.bins)))
            return self.with_bandpower(sweep_bins(whole, self.bandpower, prior, rng))
        bandpower, factors, whitened_mean = sweep(
            data.precision, data.information, starts, self.bandpower, prior, rng
        )
        swept = self.with_bandpower(bandpower)
        swept._factors, swept._whitened_mean = factors, whitened_mean
        return swept

    def draw(self, rng: Generator) -> SkyDraw:
        """Return a constrained realisation (Eq. 13): the EoR, then the foregrounds given it."""
        omega_e = complex_normal(rng, self._whitened_mean.shape)
        omega_a = complex_normal(rng, self._likelihood.smooth_fit.shape)
        return self._sky(self._solve(ADJOINT, self._whitened_mean + omega_e), omega_a)

    @cached_property
    def mean(self) -> SkyDraw:
        """The Wiener filter (Eq. 11): the same with no fluctuations."""
        return self._sky(self._solve(ADJOINT, self._whitened_mean.copy()), 0)

    @cached_property
    def log_likelihood(self) -> float:
        """`ln p(d | b, P)`, up to a constant.

        It is built from the residual, which keeps its digits under bright foregrounds.
        """
        system, mean = self.system, self.mean
        scales = self.bandpower.repeat(system.eor.rank)
        return -float(
            self.misfit(mean)
            + mean.beta @ (1 / self.bandpower)
            + system.foregrounds.penalty(mean.amplitudes)
            + self._likelihood.whitened.log_determinant
            - self.log_flat_prior
            + stacks.log_determinant(self._factors, system.eor.starts, scales)
        )

    @property
    def log_flat_prior(self) -> float:
        """The height of the foregrounds' flat prior, `ln p(a | b)`, up to a constant."""
        as_seen = self.system.model.foregrounds.flat_as_seen
        return self._likelihood.whitened.log_determinant if as_seen else 0.0

    def misfit(self, sky: SkyDraw) -> float:
        """Return `Σ w |d − y s|²`."""
        baseline = self.system.model.baseline
        return fields.misfit(self.vis, baseline.weights, self.gain, sky.total)

    @cached_property
    def gradient(self) -> Complex:
        """`∂ ln p(d | b, P) / ∂b̄`. Of the determinants' part it holds only the foregrounds'."""
        return (self.system.modes @ self._by_gain().ravel()).conj()

    def _by_gain(self) -> Complex:
        system = self.system
        if system.model.foregrounds.flat_as_seen:
            variance = np.zeros((len(system.groups.sizes), len(self.bandpower)))
        else:
            variance = self._likelihood.whitened.variance
        vis, weights = self.vis, system.model.baseline.weights
        return fields.gain_gradient(
            vis, weights, self.gain, self.mean.total, variance, system.groups.of_time
        )

    @cached_property
    def curvature(self) -> Complex:
        """`Σ J† K J`: the Gauss–Newton precision that the data give `b`."""
        return self._response().through(self._factors)

    def sketch(self) -> Sketch | None:
        """Return `curvature` as a function of `P`, unless that would cost more than it does."""
        system, precision = self.system, self._likelihood.precision
        if system.model.time_basis is not None:
            cheap = len(precision) * precision.shape[1] ** 3 < CUBES_PER_SAMPLE * system.modes.size
            return self._response() if cheap else None
        seen = system.model.baseline.weights.sum(axis=1) > 0
        shares = system.groups.sizes * seen[system.groups.leaders] / seen.sum()
        mean = np.zeros_like(precision[0])
        for share, matrix in zip(shares, precision, strict=True):
            mean += share * np.triu(matrix)
        response = system.model.systematics.modes[:, seen] * (self.mean.total / self.gain)[seen]
        return condensed(response.swapaxes(0, 1), mean, self.bandpower)

    def _response(self) -> Sketch:
        system, data = self.system, self._likelihood
        modes = system.model.systematics.modes.swapaxes(0, 1)
        response = np.multiply(modes, self.mean.total[:, None], order="C")
        # What the foregrounds can absorb is taken off before squaring, lest it cancel.
        absorbed = data.whitened.project(data.weighted_gain[:, None] * response)
        response -= data.gain[:, None] * data.whitened.field(absorbed)
        in_prior_sigmas = data.whitened.amplitudes(absorbed) @ system.foregrounds.prior_root.T
        couplings = system.eor.project(data.weighted_gain[:, None] * response)
        response *= np.sqrt(system.model.baseline.weights)[:, None]
        return Sketch(
            gram(response) + gram(in_prior_sigmas), data.precision, system.eor.starts, couplings
        )

    @cached_property
    def _factors(self) -> Complex:
        return stacks.factors_at(self._likelihood.precision, self.bandpower)

    @cached_property
    def _whitened_mean(self) -> Complex:
        return self._solve(PLAIN, self._likelihood.information.copy())

    def _solve(self, form: int, vectors: Complex) -> Complex:
        """Overwrite (vector, element) with `L⁻¹` or `L⁻†` times it."""
        stacks.solve(self._factors, self.system.eor.starts, form, vectors)
        return vectors

    def _sky(self, coefficients: Complex, scatter: Complex | int) -> SkyDraw:
        data = self._likelihood
        eor = self.system.eor.expand(coefficients)
        coordinates = data.smooth_fit - data.whitened.project(data.effective * eor) + scatter
        foreground, amplitudes = (
            data.whitened.field(coordinates),
            data.whitened.amplitudes(coordinates),
        )
        return SkyDraw(eor, foreground, amplitudes, self.system.beta(coefficients))
