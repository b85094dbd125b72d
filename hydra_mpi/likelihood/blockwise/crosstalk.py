"""Cross-talk in the block solver, for a model with no gain.

The other blocks are drawn given `c`, from the data `d − X c`. Then `c` is drawn together with the
EoR at the delays that it can mimic, and with their band powers, as one more dense block.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular

from hydra_mpi.likelihood import stacks
from hydra_mpi.likelihood.binned import Marginal, sweep_bins
from hydra_mpi.likelihood.blockwise.conditional import BlockSystem, GivenEor
from hydra_mpi.likelihood.conditional import Conditional, SkyDraw
from hydra_mpi.likelihood.crosstalk import Bordered, CrosstalkPrecision, is_worth_merging
from hydra_mpi.likelihood.lapack import ADJOINT, PLAIN
from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Complex, Real, complex_normal


class CrosstalkBlockSystem(BlockSystem):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert model.crosstalk and not len(self.modes)
        self.crosstalk, channels = model.crosstalk, model.baseline.shape[1]
        self.delays = np.flatnonzero(self.crosstalk.block(model.bandpower_prior.bin_of_delay))
        #: The places of the block's elements in a vector.
        self.elements = (self.delays[:, None] * self.eor.rank + np.arange(self.eor.rank)).ravel()
        self._plain = Conditional(self.reference, np.ones(channels))
        coupling = CrosstalkPrecision(self.crosstalk, self._plain)
        units = np.eye(channels, dtype=complex)[self.delays]
        self._direct = coupling.direct
        self._couplings = coupling.couplings.take(self.elements, axis=2)
        matrices = (self.precision.without_foregrounds(t, units) for t in self.precision.segments)
        # In a stack each matrix is transposed.
        self._stack = np.array([matrix.T for matrix in matrices], order="C")

    def given(
        self,
        systematics: Complex,
        bandpower: Real,
        coefficients: Complex | None = None,
        crosstalk: Complex | None = None,
    ) -> "GivenCrosstalk":
        """By default `c` is what fits best with no EoR."""
        if crosstalk is None:
            side = self.crosstalk.project(self._plain.weigh(self.reference.vis[:, None])[0])
            crosstalk = np.linalg.solve(self._direct, side)[:, 0].astype(complex)
        return GivenCrosstalk(super().given(systematics, bandpower, coefficients), crosstalk)

    def block_at(self, point: GivenEor, amplitudes: Complex) -> Bordered:
        """Return what the data say of `c` and the block, given the EoR at the other delays."""
        left = point.vis - self.eor.expand(point.coefficients)
        weighted, gradient = self._plain.weigh(left[:, None])
        present = point.coefficients[:, self.elements]
        information = gradient[:, 0, self.elements] + amplitudes @ self._couplings
        information += (present[:, None] @ self._stack)[:, 0]
        side = self.crosstalk.project(weighted)[:, 0] + self._direct @ amplitudes - amplitudes
        side += np.einsum("vme,ve->m", self._couplings, present.conj()).conj()
        starts = np.arange(len(present) + 1)
        eor = Marginal(self._stack, np.ascontiguousarray(information), starts, self.delays)
        return Bordered(eor, self._couplings, self._direct, side)


class GivenCrosstalk(GivenEor):
    """`p(a | Z, c, d)`."""

    system: CrosstalkBlockSystem

    def __init__(self, point: GivenEor, amplitudes: Complex) -> None:
        system = point.system
        assert isinstance(system, CrosstalkBlockSystem)
        data = system.reference.of(system.reference.vis - system.crosstalk.field(amplitudes))
        super().__init__(data, point.bandpower, point.coefficients)
        self.amplitudes = self.parameters["crosstalk"] = amplitudes

    def with_bandpower(self, bandpower: Real) -> "GivenCrosstalk":
        return GivenCrosstalk(super().with_bandpower(bandpower), self.amplitudes)

    def swept_from(self, sky: SkyDraw, rng: Generator) -> "GivenCrosstalk":
        system, point = self.system, super().swept_from(sky, rng)
        block, bandpower = system.block_at(point, self.amplitudes), point.bandpower
        if is_worth_merging(system.crosstalk, block.eor, len(system.delays)):
            merged = block.merged(np.ones(len(system.delays), bool), bandpower)
            bandpower = sweep_bins(merged, bandpower, system.model.bandpower_prior, rng)
        coefficients = point.coefficients.copy()
        amplitudes, coefficients[:, system.elements] = _draw(block, bandpower, rng)
        return system.given(self.systematics, bandpower, coefficients, amplitudes)

    def _sky_at(self, coordinates: Complex) -> SkyDraw:
        return replace(super()._sky_at(coordinates), crosstalk=self.amplitudes)


def _draw(block: Bordered, bandpower: Real, rng: Generator) -> tuple[Complex, Complex]:
    """Draw `c` with the block's coefficients integrated out, and then those given `c`."""
    eor, count = block.eor, len(block.side)
    factors = stacks.factors_at(eor.precision, bandpower[eor.delays])
    solved = block.columns
    stacks.solve(factors, eor.starts * (count + 1), PLAIN, solved.reshape(-1, solved.shape[2]))
    root, fit = block.of_crosstalk(solved)
    amplitudes = solve_triangular(root, fit + complex_normal(rng, (count,)), lower=True, trans="C")
    drawn = solved[:, count] - amplitudes @ solved[:, :count]
    drawn += complex_normal(rng, drawn.shape)
    stacks.solve(factors, eor.starts, ADJOINT, drawn)
    return amplitudes, drawn
