"""Write the stored spectra of a release, with that release's code, as `make.py` does its runs.

git worktree add /tmp/release a99cbd6
PYTHONPATH=/tmp/release .venv/bin/python tests/released/make_spectra.py v2-spectra
"""

import json
import os
import runpy
import shutil
import signal
import sys
from pathlib import Path
from unittest.mock import patch

HERE = Path(__file__).resolve().parent
MAKE = runpy.run_path(str(HERE / "make.py"))
hydra_mpi, describe_spectrum = MAKE["hydra_mpi"], MAKE["DESCRIBE"]["describe_spectrum"]

SIMULATION = [
    "seed=2",
    "array.antennas=[[0, 0], [14.6, 0], [29.2, 0]]",
    "band.channels=16",
    "band.spacing_kHz=200",
    "times.count=16",
    "times.nights=2",
    "foregrounds.sources=100",
    "systematics.reflections=[]",
]
CONFIG = """\
data: {files: [sky*.uvh5]}
spectrum: {delay_edges_ns: [900, 1400, 2500]}
sampler: {chains: 2, draws: 200, seed: 7}
"""


def stopping_after(members):
    """Ask the launch to stop once it has reduced this many members."""
    from hydra_mpi.spectrum.reduction import Reducer

    work, done = Reducer.work, []

    def stopping(reducer, task):
        steps = work(reducer, task)
        try:
            while True:
                done.append(outcome := next(steps))
                if len(done) == members:
                    os.kill(os.getpid(), signal.SIGUSR1)
                yield outcome
        except StopIteration as end:
            return end.value

    return patch.object(Reducer, "work", stopping)


def make(name):
    # Spectra record the paths of their inputs, so this one says nothing of the machine.
    work = Path("/tmp") / name
    work.mkdir()
    os.chdir(work)
    hydra_mpi("simulate", "-o", "sky.uvh5", *(f"--set={one}" for one in SIMULATION))
    Path("sky.yaml").write_text(CONFIG)
    hydra_mpi("spectrum", "sky.yaml", "-o", "whole")
    hydra_mpi("export", "whole", "--format", "csv", "-o", "whole.csv")
    with stopping_after(3):
        hydra_mpi("spectrum", "sky.yaml", "-o", "half", status=75)
    for one in ("whole", "half"):
        MAKE["hide_the_machine"](Path(one, "work"))
    expected = {
        "spectrum": describe_spectrum("whole"),
        "info": hydra_mpi("info", "sky.yaml"),
        "status": {
            one: json.loads(hydra_mpi("status", one, "--json")) for one in ("whole", "half")
        },
        "plan": sorted(json.loads(hydra_mpi("plan", "sky.yaml", "--spectrum", "--json"))),
    }
    Path("spectra.json").write_text(json.dumps(expected, ensure_ascii=False) + "\n")
    shutil.move(work, HERE / name)


if __name__ == "__main__":
    make(sys.argv[1])
