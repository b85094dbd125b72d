"""SIGKILL of every rank, again and again, changes no draw and undoes no checkpoint."""

import random
import shutil
import sys
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from hydra_mpi import open_run
from hydra_mpi.store.launches import launch_folders
from hydra_mpi.store.reader import read_checkpoint, read_index
from tests.parallel.launch import HYDRA_MPI, mpirun, started
from tests.run.jobs import BURN_IN, CHAINS, KEYS

VICTIM = (sys.executable, "-m", "tests.run.victim")
DRAWS = 300
PATIENCE_S = 300


def test_a_few_kills(job, each_store):
    survive(job, ["checkpoint", "sampling", "sampling"], ranks=[None, 2])


@pytest.mark.slow
def test_the_blocks_solver_survives_them_too(job):
    survive(job, ["sampling", "checkpoint", "sampling"], [None, 2, 3], "sampler.solver=blocks")
    assert {one.facts["solver"] for one in open_run(job.dir).values()} == {"blocks"}


@pytest.mark.slow
@pytest.mark.parametrize("series", range(5))
def test_fifty_kills(job, each_store, series):
    """Each series has ten kills at random moments, and two at chosen ones."""
    moments = ["sampling"] * 9 + ["start", "checkpoint"]
    random.shuffle(moments)
    survive(job, [*moments, "gather"], ranks=[None, None, None, 2, 2, 3])


def survive(job, moments, ranks, *more):
    """Kill a launch at each moment, with other ranks each time, and compare with no kill at all."""
    # A basis from a file spares every rank the second that importing scipy.signal takes.
    np.save(job.folder / "basis.npy", np.vander(np.linspace(-1, 1, 12), 3))
    settings = (f"sampler.draws={DRAWS}", f"foregrounds.basis={job.folder / 'basis.npy'}", *more)
    expected = job.sample_directly(*settings)
    # A checkpoint follows every second or third iteration, so that many kills fall in one.
    arguments = job.arguments(*settings, "output.checkpoint_seconds=0.001")
    total = len(KEYS) * CHAINS * (BURN_IN + DRAWS)
    count, whole = ranks[0], Counter()

    while moments:
        moment = moments[0]
        count = other_than(count, ranks)
        # The kills are spread over the whole run.
        goal = whole.total() + random.uniform(0, (total - whole.total()) / len(moments))
        launch_and_kill(job, count, arguments, moment, goal)

        before, whole = whole, whole_checkpoints(job, expected)
        assert whole >= before
        print(f"{moment}: {count or 1} ranks, {whole.total()} of {total} iterations kept")
        if moment == "checkpoint" and whole.total() < total:
            assert has_torn_checkpoint(job)
        if moment == "gather":
            assert not (job.dir / "posterior.h5").exists()
        elif whole.total() == total:
            # The kill came too late to count. Check this run, and begin another.
            finish(job, count, arguments, expected)
            shutil.rmtree(job.dir)
            whole = Counter()
            continue
        moments.pop(0)

    finish(job, other_than(count, ranks), arguments, expected)


def other_than(count, ranks):
    return random.choice([other for other in ranks if other != count])


def finish(job, ranks, arguments, expected):
    result = mpirun(ranks, *HYDRA_MPI, *arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    job.assert_stored(expected)
    job.assert_gathered(expected)


def launch_and_kill(job, ranks, arguments, moment, goal):
    freezes = moment in ("checkpoint", "gather")
    command = (*VICTIM, moment) if freezes else HYDRA_MPI
    earlier = launch_folders(job.dir)

    with started(ranks, *command, *arguments) as process:
        launcher = psutil.Process(process.pid)

        def is_due():
            if freezes:
                return any(rank.status() == psutil.STATUS_STOPPED for rank in ranks_of(launcher))
            if launch_folders(job.dir) in ([], earlier):
                return False
            return moment == "start" or indexed_iterations(job) > goal

        deadline = time.monotonic() + PATIENCE_S
        try:
            while process.poll() is None:
                assert time.monotonic() < deadline, f"the moment '{moment}' never came"
                with suppress(psutil.NoSuchProcess):
                    if is_due():
                        break
                time.sleep(0.03)
            else:
                assert process.returncode == 0, process.communicate()
            time.sleep(random.uniform(0, 0.03))
        finally:
            victims = ranks_of(launcher)
            for rank in victims:
                with suppress(psutil.NoSuchProcess):
                    rank.kill()
        process.communicate(timeout=PATIENCE_S)


def ranks_of(launcher):
    found = []
    with suppress(psutil.NoSuchProcess):
        for process in (launcher, *launcher.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                if process.cmdline()[:1] == [sys.executable]:
                    found.append(process)
    return found


def chains_of(job):
    return [entries for chains in read_index(job.dir).values() for entries in chains.values()]


def indexed_iterations(job):
    return sum(max(entry.iteration for entry in entries) for entries in chains_of(job))


def has_torn_checkpoint(job):
    """Whether the last launch's index lists a checkpoint that cannot be read."""
    last = launch_folders(job.dir)[-1].name
    listed = (entry for entries in chains_of(job) for entry in entries)
    return any(read_checkpoint(job.dir, [e]) is None for e in listed if e.file.startswith(last))


def whole_checkpoints(job, expected):
    """Return how far each chain has come, having checked the draws that it has."""
    iterations = Counter()
    for key, chains in read_index(job.dir).items():
        for chain, entries in chains.items():
            if stored := read_checkpoint(job.dir, entries, streams=("draws", "fields")):
                iterations[key, chain] = stored.iteration
                for name, values in stored.draws.items():
                    assert_array_equal(values, expected[key, chain][name][: len(values)])
    return iterations
