"""Each way to install runs a job on two ranks, from a new environment outside the checkout."""

import os
import subprocess
import sys

import pytest

from hydra_mpi import open_run, open_spectrum
from tests.parallel.launch import ROOT
from tests.spectrum.jobs import make_nights

pytestmark = pytest.mark.install


def call(*command, cwd):
    result = subprocess.run(
        command,
        cwd=cwd,
        env={name: value for name, value in os.environ.items() if name != "PYTHONPATH"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=1800,
        check=False,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def from_a_wheel(folder):
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, cwd=folder)
    (wheel,) = folder.glob("hydra_mpi-*.whl")
    return f"{wheel}[mpich]"


def from_git(folder):
    # The pip that comes with Python 3.11 refuses such a URL if it names no host.
    return f"hydra-mpi[mpich] @ git+{ROOT.as_uri().replace('file://', 'file://localhost')}"


@pytest.mark.parametrize("requirement", [from_a_wheel, from_git])
def test_an_installed_copy_runs_on_two_ranks(requirement, tmp_path):
    python, mpirun, hydra_mpi = (
        tmp_path / "venv/bin" / n for n in ("python", "mpirun", "hydra-mpi")
    )
    call(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    call(python, "-m", "pip", "install", "--no-compile", requirement(tmp_path), cwd=tmp_path)
    place = call(python, "-c", "import hydra_mpi; print(hydra_mpi.__file__)", cwd=tmp_path)
    assert place.startswith(str(tmp_path))

    call(hydra_mpi, "simulate", "-o", "sky.uvh5", "--set", "times.count=20", cwd=tmp_path)
    short = ("--set", "sampler.burn_in=10", "--set", "sampler.draws=20")
    run = ("run", "sky.yaml", "-o", "run", *short)
    assert "on 2 ranks" in call(mpirun, "-n", "2", hydra_mpi, *run, cwd=tmp_path)
    posteriors = open_run(tmp_path / "run").values()
    assert [0.8 < posterior.chisq.mean() < 1.2 for posterior in posteriors] == [True] * 3

    # These need the templates and dependencies that sampling does not.
    call(hydra_mpi, "report", "run", cwd=tmp_path)
    assert "</html>" in (tmp_path / "run/report/index.html").read_text()
    call(hydra_mpi, "export", "run", "--format", "arviz", "-o", "exported", cwd=tmp_path)
    assert (tmp_path / "exported").exists()

    spectrum = ("spectrum", make_nights(tmp_path) / "limit.yaml")
    assert "on 2 ranks" in call(mpirun, "-n", "2", hydra_mpi, *spectrum, cwd=tmp_path)
    assert len(open_spectrum(tmp_path / "limit").groups) == 2
    call(hydra_mpi, "report", "limit", cwd=tmp_path)
    assert "</html>" in (tmp_path / "limit/report/index.html").read_text()
