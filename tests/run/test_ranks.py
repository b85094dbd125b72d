"""One seed gives the same draws, bit for bit, on any number of ranks. test_run.py has one rank."""

from pathlib import Path

from tests.parallel.launch import pytest_on_ranks
from tests.run.jobs import Job, signal_at
from tests.run.on_ranks import ROUNDS
from tests.store.stores import STORES

ON_RANKS = Path(__file__).with_name("on_ranks.py")


def runs(job, name):
    return [Job(job.folder, name=f"{name}-{store}") for store in STORES]


def launch(ranks, job, *options):
    for stopped in runs(job, "resumed"):
        with signal_at(25):
            assert stopped.run() == 75
    pytest_on_ranks(ranks, ON_RANKS, *options, env={"HYDRA_MPI_TEST_JOB": str(job.folder)})


def test_two_ranks(job, unbroken):
    launch(2, job)
    for run in runs(job, "whole") + runs(job, "resumed"):
        run.assert_stored(unbroken)
    for run in runs(job, "gathered"):
        run.assert_gathered(unbroken)
    assert job.run(*ROUNDS, "--no-gather") == 0
    for run in runs(job, "rounds"):
        run.assert_stored(job.stored())


def test_five_ranks(job, unbroken):
    launch(5, job, "-k", "whole or resumed or fewer")
    for run in runs(job, "whole") + runs(job, "resumed"):
        run.assert_stored(unbroken)
