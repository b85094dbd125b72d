"""Print the table of benchmarks. Run nothing else on the machine meanwhile.

Without HYDRA_MPI_DATA, simulations of the same shape stand in for the reference data.
"""

import argparse
import os
from importlib import import_module

from benchmarks import STUDIES, TIMINGS
from benchmarks.timing import show

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument(
    "names",
    nargs="*",
    default=TIMINGS,
    metavar="NAME",
    help=f"by default the timings: {', '.join(TIMINGS)}. Or a study: {', '.join(STUDIES)}",
)
parser.add_argument("--peer", help="a Python that can import hydra-pspec's `systematic` branch")
parser.add_argument("--release", help="a checkout of version 0.1.0 (commit 3a5403a), for `speed`")
arguments = parser.parse_args()
if unknown := [name for name in arguments.names if name not in TIMINGS + STUDIES]:
    parser.error(f"there is no benchmark {unknown[0]}. Choose from {', '.join(TIMINGS + STUDIES)}.")
if arguments.peer:
    os.environ["HYDRA_MPI_PEER"] = arguments.peer
if arguments.release:
    os.environ["HYDRA_MPI_RELEASE"] = arguments.release
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

print("| Work | Measured | Target | |\n|---|---|---|---|")
for name in arguments.names:
    show(import_module(f"benchmarks.{name}").measure())
