"""Build the image as an ordinary user, and run the same job in it and outside."""

import os
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from hydra_mpi import open_run, open_spectrum
from tests.cluster.slurm import start_slurm
from tests.parallel.launch import HYDRA_MPI, ROOT, mpirun
from tests.run.jobs import Job, make_data
from tests.spectrum.jobs import SpectrumJob, make_nights

pytestmark = pytest.mark.container

ENTER_HOST = ROOT / "tests/container/enter-host"
AS_BUILDER = ("setpriv", "--reuid=builder", "--regid=builder", "--init-groups", "--reset-env")


@pytest.fixture(scope="module")
def host():
    return Path(os.environ["APPTAINER_HOST"])


@pytest.fixture(scope="module")
def folder():
    """Under /tmp, which the host shares, and open to its user."""
    with TemporaryDirectory(dir="/tmp", prefix="hydra-mpi-image-") as name:
        Path(name).chmod(0o777)
        yield make_data(Path(name))


@pytest.fixture(scope="module")
def as_builder(host, folder):
    def call(*command, timeout=900):
        result = subprocess.run(
            [ENTER_HOST, host, *AS_BUILDER, "timeout", str(timeout), *map(str, command)],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        assert result.returncode == 0, result.stdout[-10000:]
        return result.stdout

    assert call("id", "-u").strip() != "0"
    return call


@pytest.fixture(scope="module")
def image(as_builder, folder):
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    for name in ("containers", "hydra_mpi"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    as_builder(
        *("apptainer", "build", "--fakeroot", "--mksquashfs-args", "-comp lz4"),
        *("--build-arg", "BOOTSTRAP=localimage", "--build-arg", "BASE=/home/builder/base.squashfs"),
        *("hydra-mpi.sif", "containers/hydra-mpi.def"),
        timeout=3600,
    )
    shutil.rmtree(folder / "hydra_mpi")
    print(f"\nBuilt an image of {(folder / 'hydra-mpi.sif').stat().st_size / 1e6:.0f} MB.")
    return folder / "hydra-mpi.sif"


@pytest.fixture(scope="module")
def outside(folder):
    job = Job(folder, name="outside")
    result = mpirun(2, *HYDRA_MPI, *job.arguments())
    assert result.returncode == 0, result.stderr
    return open_run(job.dir)


def assert_same_draws(job, outside):
    inside = open_run(job.dir)
    assert list(inside) == list(outside)
    worst = max(
        np.max(np.abs(getattr(inside[key], name) / getattr(outside[key], name) - 1))
        for key in outside
        for name in ("bandpower", "systematics", "chisq", "eor")
    )
    print(f"\n{job.dir.name}: the draws differ from those outside by at most {worst:.1e}.")
    assert worst < 1e-8


def test_two_ranks_with_a_read_only_package_and_no_home(outside, as_builder, image, folder):
    """Both ranks compile at once into one empty cache, and a later job compiles nothing."""
    (folder / "scratch").mkdir()
    (folder / "scratch").chmod(0o777)
    script = """
        test ! -w /opt/hydra-mpi/lib && test ! -w "$HOME" || exit 9
        export NUMBA_DEBUG_CACHE=1 TMPDIR=$PWD/scratch OMPI_MCA_btl=self,sm
        mpirun -n 2 --oversubscribe hydra-mpi run run.yaml -o cold && echo SECOND JOB &&
        mpirun -n 2 --oversubscribe hydra-mpi run run.yaml -o warm
    """
    log = as_builder("apptainer", "exec", "--no-home", image, "sh", "-c", script)
    print("", *(line for line in log.splitlines() if "[cache]" not in line), sep="\n")
    cold, warm = log.split("SECOND JOB")
    assert "on 2 ranks" in cold and "store mpio" in cold
    assert "data saved" in cold and "data saved" not in warm and "data loaded" in warm
    for name in ("cold", "warm"):
        assert_same_draws(Job(folder, name=name), outside)


def test_a_spectrum_on_two_ranks(as_builder, image, folder):
    alone = SpectrumJob(make_nights(folder), name="alone")
    assert alone.run() == 0
    command = "mpirun -n 2 --oversubscribe --mca btl self,sm hydra-mpi spectrum limit.yaml"
    assert "on 2 ranks" in as_builder("apptainer", "exec", image, *command.split())
    inside, outside = open_spectrum(folder / "limit"), open_spectrum(alone.dir)
    assert np.all(np.abs(inside.estimate - outside.estimate) < 1e-6 * outside.noise_bandpower)


def test_the_job_script_on_two_nodes(host, as_builder, image, folder, outside):
    # Slurm runs the job as root. A user namespace puts Apptainer in the mode that ordinary users
    # get, but there it cannot unpack an image for root, so that is done first.
    as_builder("apptainer", "build", "--sandbox", "unpacked", image)
    (folder / "bin").mkdir()
    wrapper = folder / "bin/apptainer"
    wrapper.write_text(f'#!/bin/sh\nexec {ENTER_HOST} {host} unshare -r /usr/bin/apptainer "$@"\n')
    wrapper.chmod(0o755)
    job = Job(folder, name="slurm")
    with start_slurm() as slurm:
        number = slurm.submit(
            "container.sbatch",
            ["--nodes=2", "--ntasks=2"],
            ["unpacked", *job.arguments()[1:]],
            cwd=folder,
            env={"PATH": f"{wrapper.parent}:/usr/sbin:/usr/bin", "TMPDIR": "/tmp"},
        )
        assert "on 2 ranks" in slurm.finish(number)
    assert_same_draws(job, outside)
