"""Where a chain starts: around the peak, and wider than the posterior so that R-hat can tell."""

import numpy as np
from numpy.random import Generator

from hydra_mpi.likelihood import Conditional
from hydra_mpi.likelihood.blockwise import BlockSystem
from hydra_mpi.sampler.peak import climb
from hydra_mpi.sampler.proposal import ComplexNormal, log_target, newton
from hydra_mpi.sampler.state import State

#: Starting amplitudes are this many times as scattered as their posterior.
DISPERSION = 2.0
MOST_HALVINGS = 12
FIRST_SWEEPS = 4


def dispersed(peak: State, held: list[str], rng: Generator) -> State:
    if "sky" in held:
        return peak
    point = peak.conditional
    if "bandpower" not in held:
        point = _scatter_bandpowers(point.swept(point.system.model.bandpower_prior, rng), rng)
    if "systematics" not in held:
        point = _scatter_systematics(climb(point), rng)
    # Built afresh, as after a resume: a sweep's factors differ from LAPACK's in the last bit.
    return State(point.with_bandpower(point.bandpower))


def dispersed_by_blocks(system: BlockSystem, rng: Generator) -> State:
    """Do the same with no large matrix: sweep from no EoR at the reference gain, and scatter."""
    prior, noise = system.model.bandpower_prior, system.model.baseline.noise_variance
    swept = system.given(system.reference.systematics, np.clip(noise, prior.low, prior.high))
    for _ in range(FIRST_SWEEPS):
        swept = swept.swept_from(swept.draw(rng), rng)
    point = _scatter_bandpowers(swept, rng)
    if len(system.modes):
        point = _scatter_systematics(climb(point), rng)
    return State(point, point.draw(rng))


def _scatter_bandpowers(point: Conditional, rng: Generator) -> Conditional:
    prior, drawn = point.system.model.bandpower_prior, point.bandpower
    samples = point.system.samples * prior.bin_sizes
    scatter = rng.standard_normal(len(samples)) / np.sqrt(samples)
    scattered = drawn * np.exp(scatter[prior.bin_of_delay])
    return point.with_bandpower(np.clip(scattered, prior.low, prior.high))


def _scatter_systematics(point: Conditional, rng: Generator) -> Conditional:
    near = ComplexNormal(point.systematics, newton(point).precision)
    offset = DISPERSION * (near.draw(rng) - point.systematics)
    # Where the posterior is far from Gaussian, its curvature promises too much room.
    floor = log_target(point) - 3 * DISPERSION**2 * (len(offset) + 2)
    for halving in range(MOST_HALVINGS):
        trial = point.with_systematics(point.systematics + offset / 2**halving)
        if log_target(trial) > floor:
            return trial
    return point
