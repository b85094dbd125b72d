"""An iteration's CPU time, alone or against a release's, and how the cost grows.

τ is the 90th percentile of the parameters' correlation times, which gives the effective samples.
"""

import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import growth, problems
from benchmarks.timing import Row, show
from hydra_mpi.data import Baseline
from hydra_mpi.sampler import one_thread

HERE = Path(__file__).resolve().parent
FIELDS = ("freq_Hz", "time_s", "uvw_m", "latitude_deg", "dish_diameter_m", "vis", "weights")
#: The two sides do the same work on the dense solver, and a timing is good to about this.
NO_SLOWER = 0.9


@contextmanager
def timer(tree: Path) -> Iterator[Callable[..., dict]]:
    """Give a function that times a problem in a process that imports hydra_mpi from `tree`."""
    with (
        TemporaryDirectory() as scratch,
        subprocess.Popen(
            [sys.executable, "-P", HERE / "speed_timer.py"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": str(tree.resolve())},
        ) as process,
    ):

        def run(baseline: Baseline, sections: dict, burn_in: int, draws: int) -> dict:
            path = Path(scratch) / "problem.pickle"
            sections = sections | {"sampler": {"seed": 1, "burn_in": burn_in}}
            fields = {name: getattr(baseline, name) for name in FIELDS}
            path.write_bytes(pickle.dumps((fields, sections, draws)))
            print(path, file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise SystemExit(f"The chain failed in {tree}.")
            return pickle.loads(path.read_bytes())

        yield run


def slow_time(result: dict) -> float:
    """A chain too short to tell is given the benefit of independent draws."""
    draws = result["draws"]
    return np.quantile(problems.correlation_times(draws), 0.9) if len(draws) > 50 else 1.0


def compared(work: str, old: dict, new: dict, least: float) -> Row:
    ratio = old["iteration_s"] * slow_time(old) / (new["iteration_s"] * slow_time(new))
    sides = [f"{1e3 * one['iteration_s']:.1f} ms, τ {slow_time(one):.1f}" for one in (new, old)]
    text = f"{ratio:.2f} × ({new['solver']}: {sides[0]}; release: {sides[1]})"
    return Row(work, text, f"≥ {least:g} ×", ratio >= least)


def small_problems() -> Iterator[tuple[str, Baseline, dict, int, float]]:
    """Yield each name, its data and settings, its draws, and its target."""
    hera, flagged = problems.hera("independent")[0].baseline, problems.with_moving_flags
    yield "HERA baseline", hera, {}, 300, 8
    ripple = 1 + 0.01 * np.exp(2j * np.pi * 1200e-9 * hera.freq_Hz)
    reflected = flagged(replace(hera, vis=hera.vis * ripple), 0.1)
    reflection = {"systematics": {"reflections": [{"delay_ns": 1200}]}}
    yield "With a reflection and 10% more flags", reflected, reflection, 300, 4
    independent = {"eor": {"time_model": "independent"}}
    yield "With `independent` and 5% more flags", flagged(hera), independent, 200, 10
    for case, modes in problems.PAPER_MODES.items():
        sections = {
            "foregrounds": {"basis": "legendre", "modes": 10},
            "eor": {"bounds": [1e-7, 1e-1], "time_model": "independent"},
            "systematics": {"modes": modes},
        }
        yield f"The paper's case {case}", problems.paper(case)[0].baseline, sections, 500, NO_SLOWER
    yield "A bright EoR, 40% flagged in wide gaps", problems.bright_with_gaps(True), {}, 150, 0.8


def against_release(release: Path) -> Iterator[Row]:
    if not (release / "hydra_mpi").is_dir():
        raise SystemExit(f"{release} is not a checkout of hydra-mpi.")
    with timer(release) as old, timer(HERE.parent) as new:
        for work, baseline, sections, draws, least in small_problems():
            results = [run(baseline, sections, 30, draws) for run in (old, new)]
            # The machine's drift would decide a close ratio, so there the two take more turns.
            for run, result in 3 * (least < 1) * [*zip((old, new), results, strict=True)]:
                again = run(baseline, sections, 30, 30)["iteration_s"]
                result["iteration_s"] = min(result["iteration_s"], again)
            yield compared(work, *results, least)
    # In new processes, for their peak memory. The release is credited with independent draws, so
    # our chain is long: chance alone makes the slowest tenth of a short one look slow.
    baseline = problems.long_track(1e-5)
    with timer(release) as old, timer(HERE.parent) as new:
        before, after = old(baseline, {}, 0, 3), new(baseline, {}, 10, 1500)
    yield compared("3,300 × 120 at 58 m", before, after, 20)
    memory = "{peak_MB:.0f} MB, {start_s:.1f} s"
    text = f"{memory.format(**after)} (release: {memory.format(**before)})"
    yield Row("Its memory, and its start", text, "< 600 MB", after["peak_MB"] < 600)


def iterations() -> Iterator[Row]:
    def row(work: str, result: dict) -> Row:
        text = f"{1e3 * result['iteration_s']:.1f} ms, τ {slow_time(result):.1f}"
        return Row(work, f"{text} ({result['solver']}, {result['peak_MB']:.0f} MB so far)")

    with timer(HERE.parent) as run:
        for work, baseline, sections, draws, _ in small_problems():
            yield row(work, run(baseline, sections, 30, draws))
    with timer(HERE.parent) as run:
        yield row("3,300 × 120 at 58 m", run(problems.long_track(1e-5), {}, 10, 1500))


def growths() -> Iterator[Row]:
    def iteration_s(chain) -> float:
        chain.advance()
        began = time.process_time()
        for _ in range(5):
            chain.advance()
        return (time.process_time() - began) / 5

    for model in ("correlated", "independent"):
        base = growth.chain(model)[0]
        for work, change, most in (
            ("600 channels against 60", {"channels": 600}, 40),
            ("ten times the span", {"times": 800}, 12),
        ):
            grown = growth.chain(model, **change)[0]
            large, small = np.median([[*map(iteration_s, (grown, base))] for _ in range(3)], axis=0)
            solvers = " and ".join(one.model.record.facts["solver"] for one in (grown, base))
            text = f"{large / small:.1f} × ({1e3 * large:.0f} and {1e3 * small:.1f} ms; {solvers})"
            yield Row(f"`{model}`: {work}", text, f"≤ {most} ×", large <= most * small)


def measure() -> Iterator[Row]:
    with one_thread():
        if release := os.environ.get("HYDRA_MPI_RELEASE"):
            yield from against_release(Path(release))
        else:
            yield from iterations()
        yield from growths()


if __name__ == "__main__":
    show(measure())
