"""The whole `spectrum` command, with its start-up, on two ranks against one."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.ranks import HYDRA_MPI, TIME_LIMIT_S
from benchmarks.timing import Row, show
from hydra_mpi import open_spectrum
from hydra_mpi.commands.spectrum.status import read_status
from hydra_mpi.simulate import SimulationSettings, simulate

SKY = {
    "array": {"antennas": 10},
    "band": {"channels": 96, "spacing_kHz": 100},
    "times": {"count": 240, "step_s": 20, "nights": 3},
    "eor": {"sky": "independent", "bandpower": 0},
    "foregrounds": {"sources": 10},
    "systematics": {"reflections": []},
}
SETTINGS = ["--set", "spectrum.delay_edges_ns=[800, 1600, 2400, 3200, 4000, 5000]"]


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate(SimulationSettings.model_validate(SKY), folder / "sky.uvh5")
        request = [*map(str, folder.glob("*.uvh5")), *SETTINGS]
        plan = json.loads(_call(1, "plan", "--spectrum", "--json", "--ranks", "1", *request)[1])
        # The two take turns, since the machine's speed drifts.
        times = [[_seconds(n, request, folder / f"{n}-{turn}") for n in (1, 2)] for turn in "abc"]
        (one, one_s), (two, two_s) = np.median(times, axis=0)
        same = np.array_equal(*(open_spectrum(folder / f"{n}-a").bandpower for n in "12"))
    work = f"`spectrum` of {plan['members']} members in {plan['groups']} groups"
    speed_up, planned = one / two, plan["seconds"] / one
    return [
        Row(
            f"{work}, on two ranks against one",
            f"{one:.0f} s / {two:.0f} s = {speed_up:.2f} ×",
            "1.7 ×",
            speed_up >= 1.7,
        ),
        Row("The same, after start-up", f"{one_s:.0f} s / {two_s:.0f} s = {one_s / two_s:.2f} ×"),
        Row("Their draws", "equal" if same else "different", "equal", same),
        Row("`plan --spectrum` against its time", f"{planned:.2f}", "0.5 to 2", 0.5 < planned < 2),
    ]


def _seconds(ranks: int, request: list[str], folder: Path) -> tuple[float, float]:
    """Return the time of the whole command, and its time after start-up."""
    whole = _call(ranks, "spectrum", *request, "-o", str(folder))[0]
    (launch,) = read_status(folder)["launches"]
    return whole, launch["updated"] - launch["started"]


def _call(ranks: int, *arguments: str) -> tuple[float, str]:
    """Return the seconds that a command takes, and what it prints."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command, start = [mpirun, "-n", str(ranks), *HYDRA_MPI, *arguments], time.perf_counter()
    printed = subprocess.check_output(
        command, stdin=subprocess.DEVNULL, text=True, timeout=TIME_LIMIT_S
    )
    return time.perf_counter() - start, printed


if __name__ == "__main__":
    show(measure())
