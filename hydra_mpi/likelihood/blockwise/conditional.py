"""A state that holds the EoR's coefficients, with only the foregrounds integrated out."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from hydra_mpi.likelihood import fields
from hydra_mpi.likelihood.blockwise.coupled import CoupledBlock
from hydra_mpi.likelihood.blockwise.foregrounds import SharedSpace, SharedWhitened
from hydra_mpi.likelihood.blockwise.precision import DelayPrecision
from hydra_mpi.likelihood.blockwise.separate import SeparateBins
from hydra_mpi.likelihood.blockwise.shift import EvenWeights, Shift
from hydra_mpi.likelihood.conditional import Conditional, GivenGain, SkyDraw, System
from hydra_mpi.likelihood.eor import Coupled, Independent
from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Complex, Real, complex_normal, power


class BlockSystem(System):
    """Every matrix is built once, for the reference gain."""

    def __init__(self, model: Model) -> None:
        assert model.blocks is not None
        self.model, self.foregrounds = model, SharedSpace(model)
        self.groups, basis = self.foregrounds.times, model.time_basis
        self.eor = Coupled(model, basis, self.groups) if basis else Independent(model, self.groups)
        self.reference = GivenGain(self, model.blocks.systematics)
        whitened = self.reference.whitened
        assert isinstance(whitened, SharedWhitened)
        self.whitened = whitened
        self.precision = DelayPrecision(model, self.reference.effective, whitened)
        bins = model.bandpower_prior.bin_of_delay
        self.separate = SeparateBins(self.precision, bins, ~model.blocks.coupled)
        self.coupled = CoupledBlock(model, self.precision)

    @cached_property
    def even(self) -> EvenWeights:
        return EvenWeights(self.reference, self.precision)

    @cached_property
    def variances(self) -> Real:
        """(time, channel) one over the reference's weights, or 0 under a flag."""
        effective = self.reference.effective
        return np.divide(1, effective, out=np.zeros_like(effective), where=effective > 0)

    def given(
        self, systematics: Complex, bandpower: Real, coefficients: Complex | None = None
    ) -> "GivenEor":
        if coefficients is None:
            coefficients = np.zeros((len(self.eor.norms), len(bandpower) * self.eor.rank), complex)
        data = GivenGain(self, systematics) if len(systematics) else self.reference
        return GivenEor(data, bandpower, coefficients)


class GivenEor(Conditional):
    """`p(a | Z, b, d)`, and the density of `b` and `Z` that normalises it."""

    system: BlockSystem

    def __init__(self, likelihood: GivenGain, bandpower: Real, coefficients: Complex) -> None:
        super().__init__(likelihood, bandpower)
        #: (segment, delay · rank) `Z`.
        self.coefficients = self.latent["coefficients"] = coefficients

    def with_bandpower(self, bandpower: Real) -> "GivenEor":
        return GivenEor(self._likelihood, bandpower, self.coefficients)

    def with_systematics(self, systematics: Complex) -> "GivenEor":
        data = GivenGain(self.system, systematics)
        shifted = self.coefficients + self._shift.between(self.gain, data.gain)
        moved = GivenEor(data, self.bandpower, shifted)
        moved._shift = self._shift
        return moved

    def swept_from(self, sky: SkyDraw, rng: Generator) -> "GivenEor":
        """Draw every band power with its coefficients. `sky` is a draw at this state."""
        system, prior = self.system, self.system.model.bandpower_prior
        eor, effective = system.eor, system.reference.effective
        shape = len(self.coefficients), len(self.bandpower), eor.rank
        bandpower, present = self.bandpower.copy(), self.coefficients.reshape(shape)
        scale, by_field, by_amplitude = self._imputed_gradients(sky, rng)

        gradient = eor.project(by_field).reshape(shape)
        change = system.separate.sweep(present, gradient, scale, bandpower, prior, rng)
        fields.subtract_weighted(by_field, effective, eor.expand(change.reshape(len(change), -1)))

        absorbed = system.whitened.project(by_field)
        if by_amplitude is not None:
            absorbed += system.whitened.project_amplitudes(by_amplitude)
        fields.subtract_weighted(by_field, effective, system.whitened.field(absorbed))
        moved, gradient = present + change, eor.project(by_field).reshape(shape)
        system.coupled.draw(moved, gradient, scale, bandpower, prior, rng)
        return GivenEor(self._likelihood, bandpower, moved.reshape(len(moved), -1))

    def _imputed_gradients(
        self, sky: SkyDraw, rng: Generator
    ) -> tuple[float, Complex, Complex | None]:
        """Return `c`, and over it the gradients of the likelihood and of the foregrounds' prior.

        The matrices are for the reference gain. So the data are topped up to `c` times its weights,
        by imputing the share that is missing: that adds noise of the missing weight to a gradient.
        The foregrounds' prior is topped up likewise.
        """
        data, reference = self._likelihood, self.system.reference
        by_field, scale = self._weighted_residual(sky), 1.0
        root = self.system.foregrounds.prior_root
        in_sigmas = -sky.amplitudes @ root.T
        if len(self.systematics):
            scale = max(1, float(np.max(data.effective * self.system.variances)))
            by_field += imputed_noise(scale * reference.effective - data.effective, rng)
            by_field *= 1 / scale
            in_sigmas += imputed_noise(np.full(in_sigmas.shape, scale - 1), rng)
        return scale, by_field, in_sigmas @ root.conj() / scale if len(root) else None

    def _weighted_residual(self, sky: SkyDraw) -> Complex:
        weights = self.system.model.baseline.weights
        return fields.weighted_residual(self.vis, weights, self.gain, sky.total)

    def draw(self, rng: Generator) -> SkyDraw:
        return self._sky_at(self._fit + complex_normal(rng, self._fit.shape))

    @cached_property
    def mean(self) -> SkyDraw:
        return self._sky_at(self._fit)

    @cached_property
    def log_likelihood(self) -> float:
        """`ln p(d, Z | b, P)`, up to what depends on `P` alone."""
        return -float(
            self.misfit(self.mean)
            + np.sum(power(self.coefficients) @ self._prior_precision)
            + self.system.foregrounds.penalty(self.mean.amplitudes)
            + self._likelihood.whitened.log_determinant
            - self.log_flat_prior
        )

    @cached_property
    def gradient(self) -> Complex:
        """In `b`, with `Z` following it."""
        by_coefficient = self.system.eor.project(self._weighted_residual(self.mean))
        by_coefficient -= self.coefficients * self._prior_precision
        by_gain = self._by_gain() + self._shift.by_gain(self.gain, by_coefficient)
        return (self.system.modes @ by_gain.ravel()).conj()

    @cached_property
    def curvature(self) -> Complex:
        return self._shift.curvature

    def sketch(self) -> None:
        """`curvature` is already a function of `P` alone."""

    @cached_property
    def _shift(self) -> Shift:
        return Shift(self.system.even, self.bandpower)

    @cached_property
    def _prior_precision(self) -> Real:
        return 1 / self.bandpower.repeat(self.system.eor.rank)

    @cached_property
    def _eor(self) -> Complex:
        return self.system.eor.expand(self.coefficients)

    @cached_property
    def _fit(self) -> Complex:
        """The foregrounds' mean, in whitened coordinates."""
        data = self._likelihood
        return data.smooth_fit - data.whitened.project(data.effective * self._eor)

    def _sky_at(self, coordinates: Complex) -> SkyDraw:
        whitened, beta = self._likelihood.whitened, self.system.beta(self.coefficients)
        return SkyDraw(
            self._eor, whitened.field(coordinates), whitened.amplitudes(coordinates), beta
        )


def imputed_noise(missing: Real, rng: Generator) -> Complex:
    return np.sqrt(missing.clip(0)) * complex_normal(rng, missing.shape)
