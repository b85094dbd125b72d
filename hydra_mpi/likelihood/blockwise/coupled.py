"""The delays near the foregrounds, as one dense block, given the EoR at the other delays.

The foregrounds are integrated out, and so are a few spectra of the other delays: the tails of the
foreground modes, and channels of little weight. The data hardly see those, so one delay at a time
could not move a bright EoR along them, and they would pin the block's coefficients.
"""

import numpy as np
from numpy.random import Generator

from hydra_mpi.likelihood import stacks
from hydra_mpi.likelihood.binned import Marginal, sweep_bins
from hydra_mpi.likelihood.blockwise.precision import DelayPrecision
from hydra_mpi.likelihood.lapack import ADJOINT, PLAIN
from hydra_mpi.likelihood.sweep import sweep
from hydra_mpi.model.model import BandpowerPrior, Model
from hydra_mpi.numerics import Complex, Real, complex_normal, to_delay


class CoupledBlock:
    def __init__(self, model: Model, precision: DelayPrecision) -> None:
        assert model.blocks is not None
        self._rank, self._functions = precision.rank, model.blocks.functions
        self._delays = np.flatnonzero(model.blocks.coupled)
        #: (segment, spectrum, delay) orthonormal, and zero at the block's own delays.
        self._spectra = _hidden_spectra(model)
        segments, count, channels = self._spectra.shape
        own, rank = len(self._delays), precision.rank
        hidden = (own + np.arange(count))[:, None] * rank + np.arange(self._functions)
        kept = np.append(np.arange(own * rank), hidden)
        #: (segment, element, element): the block's coefficients, then those of the spectra.
        self._matrix = np.empty((segments, len(kept), len(kept)), complex)
        where = np.ix_(kept, kept)
        units = np.eye(channels)[self._delays]
        for times, spectra, out in zip(
            precision.segments, self._spectra, self._matrix, strict=True
        ):
            out[:] = precision.without_foregrounds(times, np.vstack([units, spectra]))[where]
        self._starts = np.arange(segments + 1)

    def draw(
        self,
        coefficients: Complex,
        gradient: Complex,
        scale: float,
        bandpower: Real,
        prior: BandpowerPrior,
        rng: Generator,
    ) -> None:
        """Draw `bandpower` and `coefficients` in place. See `SeparateBins.sweep`."""
        segments, size = len(coefficients), len(self._delays) * self._rank
        present = coefficients[:, self._delays].reshape(segments, size)
        parts = gradient[:, self._delays], self._spectra.conj() @ gradient[..., : self._functions]
        information = np.hstack([part.reshape(segments, -1) for part in parts])
        information += (self._matrix[:, :, :size] @ present[..., None])[..., 0]
        information *= scale
        # In a stack each matrix is transposed.
        stack = np.multiply(self._matrix[:, :size, :size].mT, scale, order="C")
        own = information[:, :size].copy()
        if not self._spectra.size:
            drawn = self._draw_block(stack, own, bandpower, prior, rng)
        else:
            factors, solved = self._eliminate(information[:, size:], coefficients, scale, bandpower)
            border, fit = solved[:, :-1], solved[:, -1]
            stacks.subtract_gram(stack, solved)
            own -= (border @ fit.conj()[..., None])[..., 0].conj()
            drawn = self._draw_block(stack, own, bandpower, prior, rng)
            steps = fit - (drawn[:, None] @ border)[:, 0] + complex_normal(rng, fit.shape)
            stacks.solve(factors, self._starts, ADJOINT, steps)
            steps = steps.reshape(segments, -1, self._functions)
            coefficients[..., : self._functions] += self._spectra.mT @ steps
        coefficients[:, self._delays] = drawn.reshape(segments, len(self._delays), -1)

    def _eliminate(
        self, information: Complex, coefficients: Complex, scale: float, bandpower: Real
    ) -> tuple[Complex, Complex]:
        """Factorise the precision `L L†` of the steps along the spectra.

        Return `L`, and as rows `L⁻¹` times their coupling to each element and their information.
        """
        size, functions = len(self._delays) * self._rank, self._functions
        weighted = self._spectra.conj() / bandpower
        stack = np.multiply(self._matrix[:, size:, size:].mT, scale, order="C")
        prior = self._spectra @ weighted.mT
        for function in range(functions):
            stack[:, function::functions, function::functions] += prior
        factors = stacks.factors_at(stack, np.array([np.inf]))
        solved = np.empty((len(stack), size + 1, stack.shape[1]), complex)
        np.multiply(self._matrix[:, size:, :size].mT, scale, out=solved[:, :-1])
        held_back = weighted @ coefficients[..., :functions]
        solved[:, -1] = information - held_back.reshape(len(stack), -1)
        stacks.solve(factors, self._starts * (size + 1), PLAIN, solved.reshape(-1, stack.shape[1]))
        return factors, solved

    def _draw_block(
        self,
        stack: Complex,
        information: Complex,
        bandpower: Real,
        prior: BandpowerPrior,
        rng: Generator,
    ) -> Complex:
        """Sweep over the block's band powers as the dense solver does, and then draw its `Z`."""
        delays, starts = self._delays, self._starts
        if prior.bins is None:
            own = BandpowerPrior(prior.low[delays], prior.high[delays], prior.log_uniform[delays])
            bandpower[delays], factors, drawn = sweep(
                stack, information, starts, bandpower[delays], own, rng
            )
        else:
            block = Marginal(stack, information, starts, delays)
            bandpower[:] = sweep_bins(block, bandpower, prior, rng)
            factors, drawn = stacks.factors_at(stack, bandpower[delays]), information
            stacks.solve(factors, starts, PLAIN, drawn)
        drawn += complex_normal(rng, drawn.shape)
        stacks.solve(factors, starts, ADJOINT, drawn)
        return drawn


def _hidden_spectra(model: Model) -> Complex:
    blocks, channels = model.blocks, model.baseline.shape[1]
    assert blocks is not None
    others = ~blocks.coupled
    modes = to_delay(np.linalg.qr(model.foregrounds.basis).Q.T)[:, others]
    tails = np.linalg.svd(modes, full_matrices=False).Vh[: blocks.tails]
    weak = to_delay(np.eye(channels))[:, others][blocks.channels]
    spectra = np.concatenate([np.broadcast_to(tails, (len(weak), *tails.shape)), weak], axis=1)
    whole = np.zeros((*spectra.shape[:2], channels), complex)
    if spectra.size:
        whole[..., others] = np.linalg.qr(spectra.mT).Q.mT
    return whole
