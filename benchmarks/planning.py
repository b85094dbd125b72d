"""The time that `plan` predicts against the run's, on the HERA baseline and on a long track."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.reference import reference
from benchmarks.timing import Row, seconds, show

#: A bright EoR seen through a dish's sidelobes, with flags that move.
LONG_TRACK = {
    "array.antennas": "[[0, 0], [58.4, 0]]",
    "band.channels": 120,
    "band.spacing_kHz": 122.07,
    "times.count": 3300,
    "times.step_s": 9.66,
    "foregrounds.sources": 30,
    "systematics.reflections": "[]",
}


def command(*words: object, **settings: object) -> str:
    sets = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    line = [sys.executable, "-m", "hydra_mpi", *map(str, words), *sets]
    return subprocess.run(line, check=True, stdout=subprocess.PIPE, text=True).stdout


def compare(work: str, source: Path, run: Path, settings: dict) -> Row:
    settings = {"sampler.chains": 1, "sampler.seed": 1} | settings
    planned = json.loads(command("plan", source, "--ranks", 1, "--json", **settings))["seconds"]
    taken = seconds(lambda: command("run", source, "-o", run, **settings))
    ratio = planned / taken
    text = f"{ratio:.2f} × ({planned:.0f} s against {taken:.0f} s)"
    return Row(f"`plan` over the run, {work}", text, "within 1.5", 1 / 1.5 <= ratio <= 1.5)


def measure() -> Iterator[Row]:
    with TemporaryDirectory() as scratch:
        folder, hera = Path(scratch), reference("hera/phase1-53-54.uvh5")
        settings = {"data.freq_MHz": "[150.3, 167.8]", "sampler.draws": 2000}
        yield compare("HERA baseline", hera, folder / "hera", settings)
        command("simulate", "-o", folder / "long.uvh5", **LONG_TRACK)
        settings = {"sampler.burn_in": 10, "sampler.draws": 50}
        yield compare("3,300 × 120 with sidelobes", folder / "long.yaml", folder / "long", settings)


if __name__ == "__main__":
    show(measure())
