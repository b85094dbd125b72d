"""What storing, scheduling and a second rank cost, and how a run grows. Needs Linux."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import redirect_stdout
from itertools import combinations
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.reference import reference
from benchmarks.timing import Row, seconds, show
from hydra_mpi.cli import THREAD_VARIABLES

HYDRA_MPI = [sys.executable, "-m", "hydra_mpi"]
TIME_LIMIT_S = 900
#: The paper's size and modes, with equal weights: the quickest iterations of real use.
PAPER = [
    "foregrounds={basis: legendre, modes: 10}",
    "systematics={modes: [[10, 0], [11, 0], [12, 0], [13, 0]]}",
    "sampler={chains: 8, draws: 350, burn_in: 50, seed: 1}",
]
SMALL = ["sampler={chains: 2, draws: 40, burn_in: 10, seed: 1}"]


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paper = _simulate(folder / "paper", baselines=2, times=80, channels=60)
        few = _simulate(folder / "few", baselines=6, times=16, channels=16)
        many = _simulate(folder / "many", baselines=60, times=16, channels=16)
        # Two baselines, so that both ranks load all that the gather needs.
        warm_up = [paper, *PAPER, "sampler.chains=1", "sampler.draws=20", "sampler.burn_in=5"]
        eight = [paper, *PAPER, "data.baselines=[[0, 1]]"]
        base = [few, *SMALL]
        runs = [warm_up, base, [many, *SMALL], [*base, "sampler.draws=490"], eight]
        _, small, wide, long, one = _launch(1, folder / "one", runs)
        _, two = _launch(2, folder / "two", [warm_up, eight])
        speed_up = one["seconds"] / two["seconds"]
        return [
            Row(
                "Eight chains on two ranks, with the gather",
                f"{speed_up:.2f} ×",
                "1.8 ×",
                speed_up >= 1.8,
            ),
            _overhead("one rank", one),
            _overhead("two ranks, waiting included", two),
            *_growth("iterations", small, long),
            *_growth("baselines", small, wide),
            *_hera_memory(folder),
            _answer("--help"),
            _answer("status", str(folder / "one" / "2")),
        ]


def _overhead(where: str, run: dict[str, float]) -> Row:
    share = 1 - run["sampler_s"] / run["ranks"] / (run["seconds"] - run["gather_s"])
    each_ms = 1000 * run["sampler_s"] / run["iterations"]
    work = f"Storing and scheduling on {where}, at {each_ms:.1f} ms an iteration"
    return Row(work, f"{share:.1%}", "under 5%", share < 0.05)


def _growth(what: str, small: dict[str, float], large: dict[str, float]) -> list[Row]:
    slower = large["seconds"] / small["seconds"]
    sampling = large["sampling_bytes"] / small["sampling_bytes"]
    whole = large["peak_bytes"] / small["peak_bytes"]
    memory = f"{sampling:.2f} × while sampling, {whole:.2f} × with the gather"
    return [
        Row(f"Time at 10 × the {what}", f"{slower:.1f} ×", "linear", slower < 12),
        Row(f"Peak memory at 10 × the {what}", memory, "flat", sampling < 1.1),
    ]


def _hera_memory(folder: Path) -> list[Row]:
    work = "Peak memory of a rank on the HERA baseline, with the gather"
    path = reference("hera/phase1-53-54.uvh5")
    short = "sampler={chains: 2, draws: 8, burn_in: 2}"
    (run,) = _launch(1, folder / "hera", [[str(path), "data.freq_MHz=[150.3, 167.8]", short]])
    peak = run["peak_bytes"] / 1e6
    return [Row(work, f"{peak:.0f} MB", "under 500 MB", peak < 500)]


def _answer(*arguments: str) -> Row:
    def call() -> None:
        subprocess.run([*HYDRA_MPI, *arguments], check=True, stdout=subprocess.DEVNULL)

    taken = median(seconds(call) for _ in range(5))
    return Row(f"`hydra-mpi {arguments[0]}`", f"{taken:.2f} s", "under 0.5 s", taken < 0.5)


def _simulate(stem: Path, baselines: int, times: int, channels: int) -> str:
    from hydra_mpi.simulate import SimulationSettings, simulate

    settings = {
        "array": {"antennas": 12, "baselines": [*combinations(range(12), 2)][:baselines]},
        "band": {"channels": channels},
        "times": {"count": times},
        "eor": {"sky": "independent"},
        "foregrounds": {"sources": 20},
        "systematics": {"reflections": []},
        "flags": {"fraction": 0},
    }
    simulate(SimulationSettings.model_validate(settings), stem.with_suffix(".uvh5"))
    return str(stem.with_suffix(".yaml"))


def _launch(ranks: int, folder: Path, runs: list[list[str]]) -> list[dict[str, float]]:
    """Do the runs one after another in one job, so that only the first pays for start-up."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [sys.executable, "-m", "benchmarks.ranks", str(folder), json.dumps(runs)]
    result = subprocess.run(
        [mpirun, "-n", str(ranks), *command],
        env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
        cwd=Path(__file__).parents[1],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        check=True,
        timeout=TIME_LIMIT_S,
    )
    return json.loads(result.stdout)


def _on_each_rank(folder: Path, runs: list[list[str]]) -> None:
    from hydra_mpi import parallel

    world = parallel.world()
    from hydra_mpi.commands.run import sampling, worker

    tally: Counter[str] = Counter()

    def clock(owner: Any, name: str, account: str, before: Callable[[], Any] = dict) -> None:
        work = getattr(owner, name)

        def clocked(*arguments: Any, **options: Any) -> Any:
            tally.update(before())
            start = time.perf_counter()
            result = work(*arguments, **options)
            tally[account] += time.perf_counter() - start  # type: ignore[assignment]
            return result

        setattr(owner, name, clocked)

    clock(worker, "build_model", "sampler_s")
    clock(worker.Chain, "__init__", "sampler_s")
    clock(worker.Chain, "advance", "sampler_s", lambda: {"iterations": 1})
    clock(sampling, "gather_on", "gather_s", lambda: {"sampling_bytes": _peak_bytes()})

    results = []
    for number, (source, *overrides) in enumerate(runs):
        tally.clear()
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        world.broadcast(None)
        start = time.perf_counter()
        with redirect_stdout(io.StringIO()):
            status = sampling.run([source], folder / str(number), overrides)
        if status:
            raise RuntimeError(f"the run of {source} ended with status {status}")
        result = {**tally, "seconds": time.perf_counter() - start, "peak_bytes": _peak_bytes()}
        for name in ("sampler_s", "iterations") if world.size > 1 else ():
            result[name] = world.comm.allreduce(tally[name])
        results.append(result | {"ranks": world.size})
    if world.rank == 0:
        print(json.dumps(results))


def _peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


if __name__ == "__main__":
    if len(sys.argv) == 3:
        _on_each_rank(Path(sys.argv[1]), json.loads(sys.argv[2]))
    else:
        show(measure())
