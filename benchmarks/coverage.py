"""How often the band powers' intervals hold the truth, over simulated skies.

Each sky drifts through a dish's Airy pattern and has bright point sources and moving flags.
The analysis is at its defaults, but for the prior's shape.
"""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.timing import Row, show
from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.sampler import Chain, one_thread
from hydra_mpi.search.modelling import build_model
from hydra_mpi.simulate import SimulationSettings, make_baselines
from hydra_mpi.simulate.truth import Truth

BASELINES = {"15 m E–W": (15, 0), "15 m N–S": (0, 15), "100 m E–W": (100, 0), "100 m N–S": (0, 100)}
MODELS = ("correlated", "independent")
NOISE_VARIANCE = 1e-3
#: Channels, and their spacing in kHz. In the second the foreground modes hide up to two thirds.
BANDS = {"open": (32, 100), "crowded": (20, 300)}


class Regime(NamedTuple):
    name: str
    #: The band power over the noise variance.
    snr: float
    prior: str
    quantiles: tuple[float, float]
    target: tuple[float, float]


BRIGHT = Regime("95% intervals, P = 100 σ²", 100.0, "log-uniform", (0.025, 0.975), (0.90, 0.99))
FAINT = Regime("95% upper limits, P = 0.1 σ²", 0.1, "uniform", (0.0, 0.95), (0.93, 1.0))
REGIMES = (BRIGHT, FAINT)


def observe(
    seed: int, vectors_m: Iterable[tuple[float, float]], band: str, flagged: float = 0.02
) -> list[tuple[Baseline, Truth]]:
    """Return one sky on some baselines, with a band power equal to the noise variance."""
    antennas, (channels, spacing_kHz) = [(0, 0), *vectors_m], BANDS[band]
    settings = {
        "seed": seed,
        "array": {"antennas": antennas, "baselines": [(0, i) for i in range(1, len(antennas))]},
        "band": {"start_MHz": 110, "channels": channels, "spacing_kHz": spacing_kHz},
        "times": {"count": 32, "step_s": 100},
        "eor": {"bandpower": NOISE_VARIANCE},
        "noise": {"variance": NOISE_VARIANCE},
        "systematics": {"reflections": []},
        "flags": {"fraction": flagged},
    }
    return make_baselines(SimulationSettings.model_validate(settings))


def held(
    baseline: Baseline,
    truth: Truth,
    regime: Regime,
    time_model: str,
    seed: int,
    draws: int,
    bin_width_ns: float | None = None,
) -> tuple[int, int]:
    """Return how many of the delays away from the foregrounds hold the truth, and their number."""
    extra_eor = (np.sqrt(regime.snr) - 1) * truth.eor * (baseline.weights > 0)
    config = validate(
        {
            "eor": {"prior": regime.prior, "time_model": time_model, "bin_width_ns": bin_width_ns},
            "sampler": {"seed": seed, "burn_in": 10},
        }
    )
    model = build_model(replace(baseline, vis=baseline.vis + extra_eor), config)
    chain = Chain(model, config, 0)
    bandpower = []
    while chain.kept < draws:
        if draw := chain.advance():
            bandpower.append(draw["bandpower"])
    # These quantiles hold a further draw with the nominal chance, if the draws are independent.
    low, high = np.quantile(bandpower, regime.quantiles, axis=0, method="weibull")
    true = regime.snr * truth.bandpower
    inside = (true <= high) & (true >= (low if regime.quantiles[0] else 0))
    counted = ~model.record.arrays["foreground_dominated"]
    return int(inside[counted].sum()), int(counted.sum())


def count(seed: int, band: str, draws: int, bin_width_ns: float | None) -> np.ndarray:
    """Return one sky's (baseline, regime, model, 2) counts: held, and of how many."""
    return np.array(
        [
            [
                [held(*observed, regime, model, seed, draws, bin_width_ns) for model in MODELS]
                for regime in REGIMES
            ]
            for observed in observe(seed, BASELINES.values(), band)
        ]
    )


def table(counts: np.ndarray) -> Iterator[Row]:
    """Yield the rows for counts summed over skies."""
    for place, regime in enumerate(REGIMES):
        low, high = regime.target
        for name, (correlated, independent) in zip(BASELINES, counts[:, place], strict=True):
            share, other = correlated[0] / correlated[1], independent[0] / independent[1]
            yield Row(
                f"{regime.name}, {name}",
                f"{share:.1%} of {correlated[1]} (independent: {other:.1%})",
                f"{low:.0%} to {high:.0%}",
                bool(low <= share <= high),
            )


def measure(
    skies: int = 50, band: str = "open", draws: int = 199, bin_width_ns: float | None = None
) -> Iterator[Row]:
    with one_thread():
        counts = [count(seed, band, draws, bin_width_ns) for seed in range(skies)]
    return table(np.sum(counts, axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=50)
    parser.add_argument("--band", choices=BANDS, default="open")
    parser.add_argument("--draws", type=int, default=199)
    parser.add_argument("--bin-width", type=float, help="in ns")
    given = parser.parse_args()
    show(measure(given.skies, given.band, given.draws, given.bin_width))
