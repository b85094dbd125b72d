"""Whether the array's spectrum loses signal: `spectrum` and `inject` on the real HERA nights."""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.reference import reference
from benchmarks.timing import Row, show
from hydra_mpi import open_spectrum
from hydra_mpi.results.spectrum.injection import injection_of

EDGES_NS = np.linspace(400, 5093.3, 12).tolist()
SETTINGS = {"spectrum": {"delay_edges_ns": EDGES_NS}, "sampler": {"chains": 1, "draws": 32}}


def command(*arguments: object) -> None:
    words = [sys.executable, "-m", "hydra_mpi", *map(str, arguments)]
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL)


def measure(skies: int = 6, levels: str = "1,10,100", *overrides: str) -> Iterator[Row]:
    files = [reference(f"hera/nights-{half}.uvh5") for half in ("even", "odd")]
    options = [f"{name}={section}" for name, section in SETTINGS.items()]
    options += ["data.freq_MHz=[158.5, 167.9]", "data.averaged_s=0", *overrides]
    with TemporaryDirectory() as folder:
        command("spectrum", *files, "-o", folder, *(f"--set={option}" for option in options))
        command("inject", folder, "--levels", levels, "--skies", skies)
        found = injection_of(open_spectrum(folder))
    names = [f"at {level:g} times the thermal error" for level in found.levels] + ["at all levels"]
    for name, mean, error in zip(names, found.recovered[:, -1], found.error[:, -1], strict=True):
        met = bool(abs(mean - 1) < max(0.1, error))
        yield Row(f"Power recovered, {name}", f"{mean:.3f} ± {error:.3f}", "0.9 to 1.1", met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=6)
    parser.add_argument("--levels", default="1,10,100")
    parser.add_argument("--set", action="append", default=[], help="as for `spectrum`")
    arguments = parser.parse_args()
    show(measure(arguments.skies, arguments.levels, *arguments.set))
