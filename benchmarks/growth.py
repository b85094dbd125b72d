"""How one chain's time and memory grow with the times, the modes, the channels and the span."""

import tracemalloc
from collections.abc import Iterator

import numpy as np

from benchmarks import problems
from benchmarks.timing import Row, interleaved, show
from hydra_mpi.config.values import validate
from hydra_mpi.sampler import Chain, one_thread
from hydra_mpi.search.modelling import build_model
from hydra_mpi.simulate import SimulationSettings, make_baselines


def chain(time_model: str, times: int = 80, step_s: float = 40, channels: int = 60, modes: int = 4):
    """Return a chain like the paper's, with moving flags, and its peak memory in MB."""
    sky = SimulationSettings(
        seed=1,
        array={"antennas": 2},
        band={"start_MHz": 100, "channels": channels, "spacing_kHz": 10170 / channels},
        times={"count": times, "step_s": step_s},
        eor={"sky": "independent"},
        systematics={"reflections": []},
        flags={"fraction": 0},
    )
    baseline = problems.with_moving_flags(make_baselines(sky)[0][0])
    indices = [(10 + mode % 10, mode // 10) for mode in range(modes)]
    config = validate(
        {
            "eor": {"time_model": time_model},
            "systematics": {"modes": indices},
            "sampler": {"seed": 1, "burn_in": 0},
        }
    )
    tracemalloc.start()
    running = Chain(build_model(baseline, config), config, 0)
    running.advance()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return running, peak / 1e6


def measure() -> Iterator[Row]:
    with one_thread():
        for model in ("independent", "correlated"):
            chain(model, times=8)  # Imports and compiled code count as memory the first time.
            base, base_MB = chain(model)
            growths = [
                ("10 × the times in the same span", {"times": 800, "step_s": 4}, None),
                ("10 × the span of LST", {"times": 800}, 15),
                ("10 × the systematics modes", {"modes": 40}, None),
                ("60 to 180 channels", {"channels": 180}, None),
                ("60 to 600 channels", {"channels": 600}, None),
            ]
            yield Row(f"{model}: peak arrays at 80 × 60", f"{base_MB:.0f} MB")
            for name, change, limit in growths:
                grown, grown_MB = chain(model, **change)
                repeats = 1 if change.get("channels") == 600 else 5
                small_s, large_s = interleaved(
                    lambda base=base: [base.advance() for _ in range(5)],
                    grown.advance,
                    repeats=repeats,
                )
                ratios = np.array([5 * large_s / small_s, grown_MB / base_MB])
                yield Row(
                    f"{model}: {name}",
                    f"time {ratios[0]:.1f} ×, memory {ratios[1]:.1f} ×",
                    f"≤ {limit} ×" if limit else "",
                    bool((ratios <= limit).all()) if limit else None,
                )


if __name__ == "__main__":
    show(measure())
