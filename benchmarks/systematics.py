"""What more systematics modes cost per effective sample, and what a scan costs."""

import time

import numpy as np

from benchmarks.timing import Row, interleaved, show
from hydra_mpi.config import Config
from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting.foregrounds import build_foregrounds
from hydra_mpi.numerics import Real
from hydra_mpi.sampler import Chain, one_thread
from hydra_mpi.search.modelling import build_model
from hydra_mpi.search.search import search
from hydra_mpi.simulate import SimulationSettings, make_baselines

VARIANCE = 6.47e-4
#: The paper's Case II.
FEW = [[n, 0] for n in range(10, 14)]
#: Those among 40 steady modes, as ten reflections give. All times still share a factorisation.
STEADY = [[sign * n, 0] for sign in (1, -1) for n in range(8, 28)]
#: Those among ten delays at four fringe rates, as a box for cross-coupling gives.
MOVING = [[n, m] for m in (0, 1, -1, 2) for n in range(8, 18)]
PAPER = {
    "foregrounds": {"basis": "legendre", "modes": 10},
    "eor": {"bounds": [1e-7, 1e-1], "time_model": "independent"},
}
BURN_IN, TURNS = 60, 10


def observation(flagged: float) -> Baseline:
    """A baseline of the paper's size and levels, with the systematics of its Case II."""
    injected = [{"index": index, "amplitude": [1 + k, 4 - k]} for k, index in enumerate(FEW)]
    settings = SimulationSettings.model_validate(
        {
            "seed": 1,
            "array": {"antennas": 2},
            "band": {"start_MHz": 100, "channels": 60, "spacing_kHz": 169.48},
            "times": {"count": 80, "step_s": 40},
            "eor": {"bandpower": 5.45e-3},
            "foregrounds": {"power": 2e4},
            "noise": {"variance": VARIANCE},
            "flags": {"fraction": flagged},
            "systematics": {"reflections": [], "modes": injected},
        }
    )
    return make_baselines(settings)[0][0]


def configured(model: dict, modes: list[list[int]]) -> Config:
    sampler = {"seed": 1, "burn_in": BURN_IN}
    return validate(model | {"systematics": {"modes": modes}, "sampler": sampler})


def correlation_time(draws: Real) -> float:
    """Return the correlation time of (draw, parameter), from their mean autocorrelation.

    In a short chain the worst of 80 noisy estimates would be far above the worst of 8 by chance.
    """
    scaled = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    spectrum = np.abs(np.fft.rfft(scaled, 2 * len(draws), axis=0)) ** 2
    correlation = np.fft.irfft(spectrum.mean(axis=1))[: len(draws)] / len(draws)
    times = 2 * np.cumsum(correlation) - 1
    return float(times[np.argmax(np.arange(len(draws)) >= 5 * times)])


def compare_modes(name: str, baseline: Baseline, model: dict, many: list, draws: int) -> Row:
    configs = [configured(model, modes) for modes in (FEW, many)]
    chains = [Chain(build_model(baseline, config), config, 0) for config in configs]
    for chain in chains:
        for _ in range(BURN_IN):
            chain.advance()
    kept: list[list] = [[], []]
    seconds = np.zeros(2)
    for _ in range(TURNS):
        for which, chain in enumerate(chains):
            start = time.perf_counter()
            kept[which] += [chain.advance() for _ in range(draws // TURNS)]
            seconds[which] += (time.perf_counter() - start) / draws

    def slowest(chain: list) -> float:
        amplitudes = np.array([draw["systematics"] for draw in chain]).view(float)
        powers = np.log([draw["bandpower"] for draw in chain])
        return max(correlation_time(amplitudes), correlation_time(powers))

    times = [slowest(chain) for chain in kept]
    ratio = seconds[1] * times[1] / (seconds[0] * times[0])
    measured = (
        f"{ratio:.1f} × ({1e3 * seconds[1]:.1f} ms an iteration against {1e3 * seconds[0]:.1f}; "
        f"correlation time {times[1]:.1f} against {times[0]:.1f})"
    )
    return Row(f"40 modes against 4 per effective sample, {name}", measured, "≤ 4 ×", ratio <= 4)


def compare_scan(name: str, baseline: Baseline) -> Row:
    config = configured({}, FEW)
    chain = Chain(build_model(baseline, config), config, 0)
    for _ in range(BURN_IN):
        chain.advance()

    def scan() -> None:
        basis = build_foregrounds(baseline, config.foregrounds).basis
        search(baseline, basis, config.systematics.search)

    scanning, ten = interleaved(scan, lambda: [chain.advance() for _ in range(10)], repeats=3)
    defaults = Config().sampler
    ratio = scanning / (ten / 10 * (defaults.burn_in + defaults.draws))
    measured = f"{ratio:.2g} × ({scanning:.2f} s)"
    return Row(f"A scan against one default chain, {name}", measured, "< 1 ×", ratio < 1)


def measure() -> list[Row]:
    even, flagged = observation(0), observation(0.02)
    with one_thread():
        return [
            compare_modes("the paper's model", even, PAPER, STEADY, 500),
            compare_modes("default model with moving flags", flagged, {}, MOVING, 200),
            compare_scan("even weights", even),
            compare_scan("moving flags", flagged),
        ]


if __name__ == "__main__":
    show(measure())
