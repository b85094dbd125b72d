"""What treating segments as independent does to coverage, on seven hours of LST.

With no flags and no foregrounds each delay's posterior is one integral, so this needs no chain.
The beam is Gaussian, so that segments are the only approximation.
"""

from dataclasses import replace

import numpy as np
from scipy.constants import speed_of_light

from benchmarks.coverage import BRIGHT, FAINT, NOISE_VARIANCE, Regime
from benchmarks.timing import Row, show
from hydra_mpi.config import Config
from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting.kernel.basis import expand
from hydra_mpi.fitting.kernel.build import OVER_NOISE
from hydra_mpi.fitting.kernel.choice import choose
from hydra_mpi.fitting.kernel.segments import overconfidence
from hydra_mpi.model.beam import DISH_FWHM
from hydra_mpi.model.kernel import centre_Hz
from hydra_mpi.model.time_basis import TimeBasis
from hydra_mpi.numerics import power, to_delay
from hydra_mpi.search.modelling import build_model
from hydra_mpi.simulate import SimulationSettings, make_baselines

SEGMENT_WIDTHS = (2, 4, 100)
#: Band powers over the truth, at the middles of even cells in the logarithm.
GRID = np.exp(np.arange(-10, 6, 0.02) + 0.01)


def held(baseline: Baseline, basis: TimeBasis, regime: Regime) -> np.ndarray:
    """Return, for each delay, whether its interval holds the truth."""
    spectra = to_delay(baseline.vis * basis.phase.conj()) / np.sqrt(NOISE_VARIANCE)
    ln_density = np.log(GRID[:, None]) * (regime.prior == "uniform")
    for segment in basis.segments:
        values = np.sum(segment.vectors**2, axis=0)
        variance = 1 + regime.snr * GRID[:, None] * values
        powers = power((segment.vectors / np.sqrt(values)).T @ spectra[segment.times])
        ln_density = ln_density - np.log(variance).sum(axis=1)[:, None] - (1 / variance) @ powers
    density = np.exp(ln_density - ln_density.max(axis=0))
    below_truth = density[GRID < 1].sum(axis=0) / density.sum(axis=0)
    return (regime.quantiles[0] <= below_truth) & (below_truth <= regime.quantiles[1])


def measure(skies: int = 100) -> list[Row]:
    settings = {
        "array": {"antennas": [(0, 0), (15, 0)], "beam": "gaussian"},
        "band": {"channels": 48, "spacing_kHz": 100},
        "times": {"count": 256, "step_s": 100},
        "eor": {"bandpower": NOISE_VARIANCE},
        "noise": {"variance": NOISE_VARIANCE},
        "foregrounds": {"power": 0},
        "systematics": {"reflections": []},
        "flags": {"fraction": 0},
    }
    observed = [make_baselines(SimulationSettings(seed=n, **settings))[0] for n in range(skies)]
    layout = observed[0][0]
    kernel = choose(layout, None, Config()).kernel
    fwhm_deg = np.degrees(DISH_FWHM * speed_of_light / centre_Hz(layout) / layout.dish_diameter_m)
    rows = []
    for regime in (BRIGHT, FAINT):
        scaled = [
            replace(baseline, vis=baseline.vis + (np.sqrt(regime.snr) - 1) * truth.eor)
            for baseline, truth in observed
        ]
        bases = {f"{n} widths": expand(kernel, layout, OVER_NOISE, n) for n in SEGMENT_WIDTHS}
        # The choice is made on one sky, with one flag to make the weights uneven.
        flagged = scaled[0].weights.copy()
        flagged[0, 0] = 0
        config = validate({"beam": {"type": "gaussian", "fwhm_deg": fwhm_deg}})
        for name, weights in (("even", scaled[0].weights), ("uneven", flagged)):
            model = build_model(replace(scaled[0], weights=weights), config)
            bases[f"the default, {name} weights"] = model.time_basis
        for name, basis in bases.items():
            share = np.mean([held(baseline, basis, regime) for baseline in scaled])
            factor = overconfidence(kernel, layout, basis, regime.snr)
            shape = f"{len(basis.segments)} segments of rank {basis.highest_rank}"
            rows.append(Row(f"{regime.name}, {name}", f"{share:.1%}; {shape}; factor {factor:.2f}"))
    return rows


if __name__ == "__main__":
    show(measure())
