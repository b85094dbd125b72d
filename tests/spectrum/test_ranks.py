"""The result is the same, bit for bit, on any number of ranks and after any kills."""

import multiprocessing
import random
import shutil
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

from hydra_mpi.store.launches import launch_folders
from tests.parallel.launch import HYDRA_MPI, mpirun, started
from tests.run.test_kills import PATIENCE_S, ranks_of
from tests.spectrum.jobs import SpectrumJob, add_night, assert_same, make_nights
from tests.spectrum.victim import store_every_pass

#: Every member is a checkpoint, and groups are kept on disk, so that many kills fall in a write.
FRAIL = ("output.checkpoint_seconds=1e-6", "spectrum.memory_GB=0.001")


@pytest.mark.parametrize("ranks", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_any_number_of_ranks(finished, job, ranks):
    result = mpirun(ranks, *HYDRA_MPI, *job.arguments())
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(f"on {ranks} ranks") == 1
    assert_same(job.result(), finished.result())


@pytest.mark.slow
def test_bad_input_in_a_member_is_one_error(job):
    result = mpirun(2, *HYDRA_MPI, *job.arguments("systematics.modes=[[40, 0]]"))
    assert result.returncode == 2
    assert result.stderr.count("hydra-mpi: error:") == 1 and "Traceback" not in result.stderr


@pytest.mark.slow
def test_twenty_kills(tmp_path):
    job = SpectrumJob(make_nights(tmp_path))
    for night in range(3, 11):
        add_night(tmp_path, night)
    assert job.run() == 0
    expected, files = job.result(), stored_files(job) + job.status()["passes"]
    shutil.rmtree(job.dir)

    # The kills are spread over both stages, by the number of files that have been stored.
    goals = sorted(random.uniform(0, files - 2) for _ in range(20))
    on_ranks = random.sample(goals, 3)
    while goals:
        launch = on_two_ranks if goals[0] in on_ranks else alone
        earlier = launch_folders(job.dir / "work")
        with launch(list(map(str, job.arguments(*FRAIL)))) as victims:
            deadline = time.monotonic() + PATIENCE_S
            while not (job.dir / "spectrum.h5").exists() and (
                launch_folders(job.dir / "work") in ([], earlier) or stored_files(job) < goals[0]
            ):
                assert time.monotonic() < deadline, "the moment never came"
                time.sleep(0.01)
            time.sleep(random.uniform(0, 0.05))
            for victim in victims():
                with suppress(psutil.NoSuchProcess):
                    victim.kill()
        print(f"Killed {launch.__name__} with {stored_files(job)} of {files} files.")
        if (status := job.status())["spectrum"] == "absent":
            assert status["state"] in ("killed", "stopped")
            goals.pop(0)
        else:  # The kill came too late to count. Check this spectrum, and begin another.
            assert_same(job.result(), expected)
            shutil.rmtree(job.dir)
    assert job.run() == 0
    assert_same(job.result(), expected)


def stored_files(job):
    with suppress(FileNotFoundError):
        return len([*job.dir.glob("work/sums/*.npz"), *job.dir.glob("work/scratch/pass-*")])
    return 0


@contextmanager
def alone(arguments):
    """Fork, which spares each launch the seconds that its imports take."""
    process = multiprocessing.get_context("fork").Process(target=store_every_pass, args=[arguments])
    process.start()
    try:
        yield lambda: [psutil.Process(process.pid)]
    finally:
        process.kill()
        process.join()


@contextmanager
def on_two_ranks(arguments):
    with started(2, sys.executable, "-m", "tests.spectrum.victim", *arguments) as process:
        yield lambda: ranks_of(psutil.Process(process.pid))
        process.communicate(timeout=PATIENCE_S)
