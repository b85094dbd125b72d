"""The scripts of jobs/, unedited, through a real Slurm.

`make test-cluster` runs this file twice: with the MPICH wheel and `shards`, and with the system's
Open MPI and `mpio`.
"""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from hydra_mpi import open_run
from hydra_mpi.store.reader import read_index
from tests.cluster.slurm import JOBS, wait_for
from tests.parallel.launch import ENVIRONMENT, HYDRA_MPI, ROOT
from tests.spectrum.jobs import SpectrumJob, assert_same, make_nights

pytestmark = pytest.mark.cluster

BIN = Path(sys.executable).parent
if (BIN / "mpirun").exists():
    PLUGIN, WRONG_PLUGIN, WRONG_MPIRUN, STORE = "pmi2", "pmix", "mpirun.openmpi", "shards"
else:
    PLUGIN, WRONG_PLUGIN, WRONG_MPIRUN, STORE = "pmix", "pmi2", ROOT / ".venv/bin/mpirun", "mpio"

ENDLESS = ("sampler.draws=1000000", "output.fields_every=0", "output.checkpoint_seconds=0.5")


@pytest.fixture
def sbatch(slurm, job):
    def submit(script, options, *arguments, plugin=PLUGIN):
        env = {"PATH": f"{BIN}:{os.environ['PATH']}", "SLURM_MPI_TYPE": plugin}
        return slurm.submit(script, options.split(), arguments, cwd=job.folder, env=env)

    return submit


def settings(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def await_draws(slurm, job, number):
    def has_draws():
        assert not slurm.ended(number), slurm.log(number)
        chains = (chain for baseline in read_index(job.dir).values() for chain in baseline.values())
        return any(entry.draws for chain in chains for entry in chain)

    wait_for(has_draws, "a checkpoint")


def test_every_script_has_a_test():
    tests = Path(__file__).read_text() + (ROOT / "tests/container/test_image.py").read_text()
    assert [script.name for script in JOBS.iterdir() if f'"{script.name}"' not in tests] == []


def test_slurm_listens_on_loopback_alone(slurm):
    sockets = [one for daemon in slurm.daemons for one in daemon.net_connections()]
    assert {one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_one_node_with_the_lines_that_plan_prints(slurm, sbatch, job, unbroken):
    assert job.command("plan", job.config, "--ranks", 2) == 0
    lines = [line.split()[1] for line in job.out.splitlines() if line.startswith("#SBATCH")]
    log = slurm.finish(sbatch("one-node.sbatch", " ".join(lines), "run.yaml"))
    assert "on 2 ranks" in log and f"store {STORE}" in log
    assert "\x1b" not in log and "\r" not in log
    job.assert_gathered(unbroken)


def test_many_nodes_and_a_dependent_gather(slurm, sbatch, job, unbroken):
    run = sbatch("many-nodes.sbatch", "--nodes=2 --ntasks-per-node=2", "run.yaml", "--no-gather")
    gather = sbatch("gather.sbatch", f"--ntasks=2 --dependency=afterany:{run}", "run")
    log = slurm.finish(run)
    assert "on 4 ranks" in log and "posterior.h5" not in log
    assert slurm.show(run)["NumNodes"] == "2"
    slurm.finish(gather)
    job.assert_gathered(unbroken)
    pools = list(job.dir.glob("launches/*/*.h5"))
    assert len(pools) == 1 if STORE == "mpio" else 1 < len(pools) <= 4


def test_an_array_shares_one_run(slurm, sbatch, job, unbroken):
    array = sbatch("array.sbatch", "--array=1-2 --ntasks=2", "run.yaml")
    gather = sbatch("gather.sbatch", f"--ntasks=1 --dependency=afterany:{array}", "run")
    for part in (1, 2):
        assert f"part {part}/2" in slurm.finish(f"{array}_{part}")
    slurm.finish(gather)
    job.assert_gathered(unbroken)


@pytest.mark.parametrize("plugin", ["none", PLUGIN])
def test_commands_typed_in_the_shell_of_srun(slurm, job, unbroken, plugin):
    run = f"{BIN}/hydra-mpi run run.yaml"
    Path(script := job.folder / "typed.sh").write_text(
        f'[ "$SLURM_PROCID" = 0 ] || exit 0\n{run} --set sampler.draws=5\n'
        f"srun --overlap --mpi={PLUGIN} -n 2 {run}\n"
    )
    srun = f"srun --mpi={plugin} -n 4 --pty bash {script}"
    log = slurm.call("script", "--quiet", "--command", srun, os.devnull, cwd=job.folder)
    assert "on 1 rank" in log and "on 2 ranks" in log, log
    job.assert_gathered(unbroken)


def test_a_job_stopped_early_requeues_and_finishes(slurm, sbatch, job):
    # Long enough that the signal comes seconds before the end.
    overrides = ("sampler.draws=2000", "output.checkpoint_seconds=0.1")
    expected = job.sample_directly(*overrides)
    number = sbatch("requeue.sbatch", "--ntasks=2", "run.yaml", *settings(*overrides))
    await_draws(slurm, job, number)
    slurm.call("scancel", "--signal=USR1", number)
    log = slurm.finish(number)
    assert slurm.show(number)["Restarts"] == "1"
    assert log.index("Stopped by SIGUSR1") < log.index("requeueing") < log.index("Going on from")
    job.assert_gathered(expected)


def test_a_spectrum_on_two_nodes_requeues_and_finishes(slurm, sbatch, job):
    limit = SpectrumJob(make_nights(job.folder, range(1, 41)))
    assert job.command("plan", "--spectrum", limit.config, "--ranks", 2) == 0
    lines = [line.split()[1] for line in job.out.splitlines() if line.startswith("#SBATCH")]
    number = sbatch("spectrum.sbatch", " ".join([*lines, "--nodes=2"]), "limit.yaml")
    wait_for(lambda: slurm.ended(number) or any(limit.dir.glob("work/sums/*.npz")), "a batch")
    slurm.call("scancel", "--signal=USR1", number)
    log = slurm.finish(number)
    assert log.index("Stopped by SIGUSR1") < log.index("requeueing") < log.index("Going on from")
    alone = SpectrumJob(job.folder, name="alone")
    assert alone.run() == 0
    assert_same(limit.result(), alone.result())


def test_bad_input_is_not_requeued(slurm, sbatch):
    number = sbatch("requeue.sbatch", "--ntasks=2", "run.yaml", *settings("sampler.draws=-1"))
    log = slurm.finish(number, status=2)
    assert log.count("hydra-mpi: error:") == 1 and "Traceback" not in log
    assert slurm.show(number)["Restarts"] == "0"


def test_a_job_stops_itself_before_its_time_limit(slurm, sbatch, job):
    number = sbatch("one-node.sbatch", "--ntasks=1 --time=1", "run.yaml", *settings(*ENDLESS))
    assert "Stopped by the time limit" in slurm.finish(number, status=75)
    assert job.status()["state"] == "stopped"


def test_a_live_run_is_refused_and_a_lost_rank_ends_the_job(slurm, sbatch, job):
    arguments = (job.config, *settings(*ENDLESS))
    first = sbatch("many-nodes.sbatch", "--nodes=2 --ntasks-per-node=1", *arguments)
    await_draws(slurm, job, first)
    second = sbatch("one-node.sbatch", "--ntasks=1", *arguments)
    assert f"in use by another job (Slurm job {first}," in slurm.finish(second, status=2)

    rank_of(slurm, first, 1).kill()
    wait_for(lambda: slurm.ended(first), "the job to end")
    assert slurm.show(first)["JobState"] != "COMPLETED"
    assert "unfinished" in slurm.finish(sbatch("gather.sbatch", "--ntasks=1", "run"))
    assert len(open_run(job.dir)) and open_run(job.dir).missing


def rank_of(slurm, job_number, rank):
    wanted = {
        "SLURM_CONF": slurm.environment["SLURM_CONF"],
        "SLURM_JOB_ID": job_number,
        "SLURM_PROCID": str(rank),
    }
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if str(BIN / "hydra-mpi") in process.cmdline() and (
                wanted.items() <= process.environ().items()
            ):
                return process
    raise AssertionError(f"job {job_number} has no rank {rank}")


@pytest.mark.parametrize("plugin", [WRONG_PLUGIN, "none"])
def test_the_wrong_slurm_plugin_is_named(slurm, sbatch, job, plugin):
    number = sbatch("one-node.sbatch", "--ntasks=2", "run.yaml", plugin=plugin)
    wait_for(lambda: slurm.ended(number), "the job to end")
    assert f"srun --mpi={PLUGIN}" in slurm.log(number)
    assert slurm.show(number)["JobState"] != "COMPLETED" and not job.dir.exists()


def test_the_other_mpis_mpirun_is_named(job):
    command = ["timeout", "240", WRONG_MPIRUN, "-n", "2", *HYDRA_MPI, *job.arguments()]
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=False)
    assert result.returncode == 2, result.stderr
    assert result.stderr.count("the launcher is from the wrong MPI") == 1
    assert "Traceback" not in result.stderr and not job.dir.exists()
