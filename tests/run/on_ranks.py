"""pytest-mpi tests of whole runs. test_ranks.py runs them under mpirun, and checks the draws."""

import os
from pathlib import Path

import pytest

from hydra_mpi import parallel
from hydra_mpi.commands.run import gathering, worker
from hydra_mpi.errors import InputError
from hydra_mpi.store.reader import read_index
from tests.run.jobs import Job, during_iterations, signal_at
from tests.store.stores import STORES

pytestmark = pytest.mark.mpi(min_size=2)
ROUNDS = "sampler.target_ess=15", "sampler.round_draws=10", "sampler.draws=40"


@pytest.fixture(params=STORES)
def job(request, capsys):
    name = f"{request.node.originalname.removeprefix('test_')}-{request.param}"
    job = Job(Path(os.environ["HYDRA_MPI_TEST_JOB"]), capsys, name)
    job.always += ["--set", f"output.store={request.param}"]
    return job


@pytest.fixture
def world():
    return parallel.world()


def test_whole(job, world):
    assert world.broadcast(job.run("--no-gather")) == 0
    assert (job.out != "") == (world.rank == 0)
    lanes = {
        entry[:2]
        for chains in read_index(job.dir).values()
        for entries in chains.values()
        for entry in entries
    }
    assert len(lanes) == world.size
    assert len({file for file, _ in lanes}) == (1 if "mpio" in job.dir.name else world.size)


def test_fewer_tasks_than_ranks(job, world):
    assert world.broadcast(job.run("sampler.chains=1", "--part", "1/3")) == 0


def test_resumed(job, world):
    assert world.broadcast(job.run("--no-gather")) == 0


def test_gathered(job, world, monkeypatch):
    assert world.broadcast(job.run()) == 0
    monkeypatch.setattr(gathering, "LARGEST_MESSAGE_BYTES", 1)
    assert world.broadcast(job.command("gather", job.dir)) == 0


def test_rounds(job, world):
    assert world.broadcast(job.run(*ROUNDS, "--no-gather")) == 0


def test_signal_to_one_rank(job, world):
    with signal_at(5 if world.rank == 1 else 0):
        assert world.broadcast(job.run("sampler.draws=1000000")) == 75


def test_failure_on_one_rank(job, world):
    with during_iterations(lambda chain, count: world.rank == 1 and count == 1 and 1 / 0):
        assert world.broadcast(job.run("--no-gather")) == 3
    assert (job.status()["chains_finished"], job.status()["chains_failed"]) == (5, 1)


def test_bad_input_on_one_rank(job, world, monkeypatch):
    def unreadable(baseline, config):
        raise InputError("array.uvh5 is truncated.")

    if world.rank == 1:
        monkeypatch.setattr(worker, "build_model", unreadable)
    assert world.broadcast(job.run("sampler.draws=1000000")) == 2
    assert job.err == ("hydra-mpi: error: array.uvh5 is truncated.\n" if world.rank == 0 else "")


def test_bad_config(job, world):
    assert world.broadcast(job.run("sampler.draw=5")) == 2
    assert job.err.count("\n") == (world.rank == 0)
