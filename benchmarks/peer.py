"""hydra-pspec's cost per effective sample, from its time per iteration here."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.reference import reference
from hydra_mpi.model import Model
from hydra_mpi.numerics import power, to_delay

#: Of the slowest amplitude in each case, from Table 2 of Dutta et al.
CORRELATION_TIME = {1: 1361.5, 2: 28.2, 3: 1145.5}
ITERATIONS, TIME_LIMIT_S = 9, 180


def iteration_seconds(python: str, model: Model) -> float:
    """Time the peer on a case of the paper. It starts at the truth: elsewhere its solver stalls."""
    truth, prior = np.load(reference("paper/truth.npz")), model.bandpower_prior
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problem.npz"
        np.savez(
            path,
            vis=model.baseline.vis,
            weights=model.baseline.weights,
            freq_Hz=model.baseline.freq_Hz,
            basis=model.foregrounds.basis,
            modes=model.systematics.modes,
            bounds=[prior.low, prior.high],
            bandpower=np.clip(power(to_delay(truth["eor"])).mean(axis=0), prior.low, prior.high),
            systematics=truth["systematics"],
        )
        script = Path(__file__).with_name("peer_timer.py")
        done = subprocess.run(
            [python, "-I", script, path, str(ITERATIONS)],
            stdout=subprocess.PIPE,
            text=True,
            timeout=TIME_LIMIT_S,
            check=True,
        )
    return float(done.stdout.split()[-1])
