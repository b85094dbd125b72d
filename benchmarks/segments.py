"""What treating segments as independent does to coverage, on seven hours of LST.

With no flags and no foregrounds each delay's posterior is one integral, so this needs no chain.
The beam is Gaussian, so that segments are the only approximation.
"""

from dataclasses import replace

import numpy as np

from benchmarks.coverage import BRIGHT, FAINT, NOISE_VARIANCE, Regime
from benchmarks.timing import Row, show
from hydra_mpi.arrays import power, to_delay
from hydra_mpi.build.kernel.basis import expand
from hydra_mpi.build.kernel.build import OVER_NOISE
from hydra_mpi.build.kernel.choice import choose
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.model.time_basis import TimeBasis
from hydra_mpi.simulate import SimulationSettings, make_baselines

SEGMENT_WIDTHS = (2, 3, 4, 10, 100)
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
    rows = []
    for widths in SEGMENT_WIDTHS:
        shares = []
        for regime in (BRIGHT, FAINT):
            basis = expand(kernel, layout, OVER_NOISE, widths)
            scaled = (
                replace(baseline, vis=baseline.vis + (np.sqrt(regime.snr) - 1) * truth.eor)
                for baseline, truth in observed
            )
            share = np.mean([held(baseline, basis, regime) for baseline in scaled])
            rank = basis.segments[0].vectors.shape[1]
            shares.append(f"{regime.name}: {share:.1%} at rank {rank}")
        rows.append(
            Row(f"segment_widths {widths}: {len(basis.segments)} segments", "; ".join(shares))
        )
    return rows


if __name__ == "__main__":
    show(measure())
