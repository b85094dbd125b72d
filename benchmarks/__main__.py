"""Print the table of benchmarks. Run nothing else on the machine meanwhile."""

import argparse
import os
from importlib import import_module

from benchmarks.timing import show

TIMINGS = [
    "sampler",
    "speed",
    "growth",
    "systematics",
    "reading",
    "ranks",
    "spectrum_ranks",
    "array",
]

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", default=TIMINGS, help=f"default: {' '.join(TIMINGS)}")
parser.add_argument("--peer", help="a Python that can import hydra-pspec's `systematic` branch")
parser.add_argument("--release", help="a checkout of commit 3a5403a, for `speed`")
arguments = parser.parse_args()
if arguments.peer:
    os.environ["HYDRA_MPI_PEER"] = arguments.peer
if arguments.release:
    os.environ["HYDRA_MPI_RELEASE"] = arguments.release
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

print("| Work | Measured | Target | |\n|---|---|---|---|")
for name in arguments.names:
    show(import_module(f"benchmarks.{name}").measure())
