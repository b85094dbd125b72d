import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from hydra_mpi import open_run
from hydra_mpi.commands.run import gathering
from tests.parallel.launch import launcher, mpirun
from tests.run.jobs import KEYS, during_iterations, signal_at

#: Runs on a disk that grows a little after each refusal. Prints each status, and copies the run.
ON_A_SMALL_DISK = """
import json, shutil, subprocess, sys
from hydra_mpi import parallel
from hydra_mpi.cli import execute

disk, copy, *arguments = sys.argv[1:]
world, statuses = parallel.world(), []
for size in (4, 12, 24, *range(60, 2000, 80)):
    world.share(lambda: subprocess.check_call(["mount", "-o", f"remount,size={size}k", disk]))
    statuses.append(world.broadcast(execute(arguments)))
    if statuses[-1] == 0:
        break
if world.rank == 0:
    shutil.copytree(f"{disk}/run", copy)
    print(json.dumps(statuses))
"""


def failing(key):
    """Makes the first chain of a baseline fail after some draws."""
    victims = []

    def fail(chain, count):
        if chain.model.baseline.key == key and not victims:
            victims.append(chain)
        if chain in victims and chain.iteration == 9:
            raise np.linalg.LinAlgError("not positive definite")

    return during_iterations(fail)


def test_a_failed_chain_is_recorded_and_the_rest_are_gathered(job, each_store, unbroken):
    with failing(KEYS[1]):
        assert job.run("output.checkpoint_seconds=1e-9") == 3
    cause = "numpy.linalg.LinAlgError: not positive definite"
    assert open_run(job.dir).failed == {KEYS[1]: {0: cause}} and cause in job.out
    job.assert_gathered({name: draws for name, draws in unbroken.items() if name != (KEYS[1], 0)})
    assert job.command("status", job.dir) == 0
    assert f"Failed (0, 2, pI) chain 0: {cause}" in job.out
    assert job.command("gather", job.dir) == 3

    assert job.run() == 0
    job.assert_gathered(unbroken)
    assert job.status()["failed"] == []


def test_the_other_chains_meet_the_targets_without_a_failed_one(job):
    with failing(KEYS[1]):
        assert job.run("sampler.target_ess=1", "sampler.round_draws=10") == 3
    assert open_run(job.dir)[KEYS[1]].bandpower.shape[:2] == (1, 10)


def test_one_baseline_that_cannot_be_summarised_does_not_cost_the_rest(job, monkeypatch):
    summarise = gathering.summarise

    def fragile(record, chains, config):
        if tuple(record.facts["key"]) == KEYS[0]:
            raise MemoryError
        return summarise(record, chains, config)

    monkeypatch.setattr(gathering, "summarise", fragile)
    assert job.run() == 3
    run = open_run(job.dir)
    assert list(run) == KEYS[1:] and run.failed[KEYS[0]][0] == "in the gather: MemoryError"


def test_gather_says_what_an_unfinished_run_lacks(job, unbroken):
    with signal_at(2):
        job.run()
    assert job.command("gather", job.dir) == 2
    assert "no draws yet" in job.err and not (job.dir / "posterior.h5").exists()

    with signal_at(3 * 16 + 10):
        job.run()
    assert job.command("gather", job.dir) == 0
    run = open_run(job.dir)
    (whole,) = set(KEYS) - set(run.missing)
    assert sorted(run.missing.values()) == [
        "1 of 2 chains has 8 of 12 draws",
        "2 of 2 chains have 0 of 12 draws",
    ]
    assert np.array_equal(run[whole].chisq, [unbroken[whole, chain]["chisq"] for chain in (0, 1)])
    assert len(run) == 2 and "2 baselines unfinished" in job.out
    assert job.command("gather", job.dir, "--complete") == 75


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_full_disk_gives_one_message_and_a_run_that_resumes(job, each_store, unbroken, ranks):
    private = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"], check=False).returncode:
        pytest.skip("mounting a small disk needs user namespaces")
    disk, copy = job.folder / "disk", job.dir
    disk.mkdir()
    job.dir = disk / "run"
    result = mpirun(
        None,
        *(*private, "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', disk),
        *([launcher(), "-n", ranks] if ranks else []),
        *(sys.executable, "-c", ON_A_SMALL_DISK, disk, copy, *job.arguments()),
    )
    assert result.returncode == 0, result.stderr
    *refusals, last = json.loads(result.stdout.splitlines()[-1])
    messages = result.stderr.splitlines()
    assert (set(refusals), last) == ({2}, 0) and len(messages) == len(refusals), result.stderr
    assert all("the disk is full" in message for message in messages)
    assert "but the disk has" in result.stdout
    assert any("launches" in m for m in messages) and any("posterior.h5" in m for m in messages)
    job.dir = copy
    job.assert_gathered(unbroken)
