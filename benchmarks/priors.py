"""What the prior alone does to coverage: the skies here are drawn from the model itself."""

import argparse
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.timing import Row, show
from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.likelihood import System
from hydra_mpi.numerics import complex_normal
from hydra_mpi.sampler import one_thread
from hydra_mpi.search.modelling import build_model

SNR, TIMES, CHANNELS, BURN_IN, DRAWS = 100.0, 32, 20, 20, 199
LOG = {"prior": "log-uniform"}
#: The number of foreground modes, and the `eor` section.
CASES = {
    "No foregrounds, log-uniform": (0, LOG),
    "No foregrounds, uniform": (0, {}),
    "Crowded, log-uniform": (12, LOG),
    "Crowded, uniform": (12, {}),
    "Crowded, log-uniform, in bins": (12, LOG | {"bin_width_ns": 420}),
}


def ranks(modes: int, eor: dict, skies: int) -> np.ndarray:
    """Return (sky, unmarked bin) how many draws lie below the truth."""
    rng, shape = np.random.default_rng(1), (TIMES, CHANNELS)
    baseline = Baseline(
        key=Key(0, 1, "pI"),
        freq_Hz=110e6 + 3e5 * np.arange(CHANNELS),
        time_s=100.0 * np.arange(TIMES),
        uvw_m=np.array([100.0, 0, 0]),
        vis=complex_normal(rng, shape),
        weights=np.ones(shape),
    )
    eor = eor | {"bounds": [1e-6, 1e6], "kernel": {"width_s": 1345.0, "fringe_rate_mHz": 0.0}}
    model = build_model(baseline, validate({"foregrounds": {"modes": modes}, "eor": eor}))
    prior, vectors = model.bandpower_prior, model.time_basis.segments[0].vectors
    seen = prior.sum_by_bin(~model.record.arrays["foreground_dominated"]) > 0
    found = []
    for _ in range(skies):
        sky = np.sqrt(SNR) * vectors @ complex_normal(rng, (vectors.shape[1], CHANNELS))
        data = replace(baseline, vis=sky + complex_normal(rng, shape))
        system = System(replace(model, baseline=data))
        point, below = system.given(np.zeros(0, complex), np.full(CHANNELS, SNR)), 0
        for iteration in range(BURN_IN + DRAWS):
            point = point.swept(prior, rng)
            below += (point.bandpower < SNR) * (iteration >= BURN_IN)
        found.append(below[prior.first_delays[seen]])
    return np.array(found)


def measure(skies: int = 150) -> Iterator[Row]:
    tail = (DRAWS + 1) // 40
    for name, (modes, eor) in CASES.items():
        with one_thread():
            below = ranks(modes, eor, skies)
        high, low = np.mean(below < tail), np.mean(below > DRAWS - tail)
        shares = f"{1 - high - low:.1%} hold, {high:.1%} too high, {low:.1%} too low"
        yield Row(name, f"Of {below.size} intervals, {shares}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=150)
    show(measure(parser.parse_args().skies))
