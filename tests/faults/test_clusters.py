"""What shared file systems and schedulers do to a job."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.linalg

import hydra_mpi
from hydra_mpi.store import launches, stores
from tests.parallel.launch import ENVIRONMENT, HYDRA_MPI, launcher

ROOT = Path(hydra_mpi.__file__).parents[1]
RUN = ("run", "run.yaml")
NO_FLOCK = "#include <errno.h>\nint flock(int fd, int how) { errno = ENOLCK; return -1; }\n"
EVERY_COMMAND = """
import sys
from hydra_mpi.cli import main

lines = [
    "simulate -o new.uvh5 --set eor.sky=independent --set times.count=8 --set band.channels=16",
    "run run.yaml --set data.files=new.uvh5 --no-gather",
    "gather run",
    "run run.yaml --set data.files=new.uvh5 --set sampler.draws=9",
    "status run",
    "report run --worst 0 --truth new.truth.h5",
    "scan new.uvh5 --maps 0",
    "info new.uvh5",
    "spectrum limit.yaml",
    "spectrum limit.yaml --set sampler.draws=21",
    "status limit",
    "report limit",
]
for format in ("csv", "arviz", "uvpspec", "eor-limits"):
    lines += [f"export limit --format {format} -o limit-{format} --overwrite"] * 2
for format in ("csv", "arviz", "uvh5", "hydra-pspec"):
    lines += [f"export run --format {format} -o {format} --overwrite"] * 2
for line in lines:
    sys.argv[1:] = line.split()
    try:
        main()
    except SystemExit as end:
        assert end.code == 0, line
"""
SHELL = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}
SHELL |= {"SLURM_PTY_PORT": "40000", "SLURM_JOB_END_TIME": str(2**32)}


def call(*arguments, **env):
    return subprocess.run(
        list(map(str, arguments)),
        env=ENVIRONMENT | {"PYTHONPATH": str(ROOT)} | env,
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )


@pytest.fixture
def no_flock(folder):
    if not shutil.which("cc"):
        pytest.skip("replacing flock needs a C compiler")
    Path("flock.c").write_text(NO_FLOCK)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "flock.so", "flock.c"], check=True)
    return {"LD_PRELOAD": str(folder / "flock.so")}


@pytest.mark.parametrize(
    "asked", [{}, pytest.param({"HDF5_USE_FILE_LOCKING": "TRUE"}, marks=pytest.mark.slow)]
)
def test_a_posterior_opens_where_flock_fails(command, no_flock, asked):
    command(*RUN)
    code = "import hydra_mpi; print(hydra_mpi.open_run('run')[0, 1, 'pI'].bandpower.shape)"
    done = call(sys.executable, "-c", code, **no_flock, **asked)
    assert (done.stdout, done.stderr) == ("(2, 8, 16)\n", "")


def at_home(home):
    names = {"XDG_CACHE_HOME": ".cache", "XDG_CONFIG_HOME": ".config", "HOME": ""}
    return {name: str(Path(home, folder)) for name, folder in names.items()}


@pytest.mark.slow
def test_every_command_works_with_no_flock_and_a_read_only_home(no_flock):
    # Not even root can write there.
    done = call(sys.executable, "-c", EVERY_COMMAND, **no_flock, **at_home("/proc/self"))
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr


@pytest.mark.slow
def test_every_command_works_with_a_full_home(folder):
    private = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or call(*private, "true").returncode:
        pytest.skip("mounting a small disk needs user namespaces")
    (home := folder / "home").mkdir()
    script = 'mount -t tmpfs -o size=4k none ~ && head -c 4096 /dev/zero > ~/big && exec "$@"'
    env = at_home(home) | {"NUMBA_CACHE_DIR": f"{home}/.numba"}
    done = call(*private, "sh", "-c", script, "sh", sys.executable, "-c", EVERY_COMMAND, **env)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr


@pytest.mark.parametrize("skew_s", [-3600, 91, 3600])
def test_a_job_on_a_host_with_another_clock_is_known_by_its_heartbeat(command, monkeypatch, skew_s):
    def beat():
        while not ended.wait(0.01):
            os.utime(lock, (time.time() - skew_s,) * 2)

    command(*RUN, "--no-gather")
    monkeypatch.setattr(launches, "HEARTBEAT_S", 0.2)
    monkeypatch.setattr(launches, "SILENCE_S", 0.5)
    monkeypatch.setattr(launches, "GRACE_S", 0)
    lock, ended = Path("run/launches/0001/lock"), threading.Event()
    for name, change in {"launch": {"kernel": "other"}, "progress": {"state": "sampling"}}.items():
        path = lock.with_name(f"{name}.json")
        path.write_text(json.dumps(json.loads(path.read_text()) | change))
    lock.touch()
    os.utime(lock, (time.time() - skew_s,) * 2)
    (heart := threading.Thread(target=beat)).start()
    try:
        assert "in use by another job" in command(*RUN, status=2)
        assert "run: sampling" in command("status", "run")
    finally:
        ended.set()
        heart.join()
    assert "killed" in command("status", "run")
    command(*RUN)


@pytest.mark.slow
@pytest.mark.parametrize(
    "env", [{"SLURM_PROCID": "0"}, {"SLURM_PROCID": "1", "PMIX_RANK": "1"}], ids=["none", "pmix"]
)
def test_a_command_typed_in_the_shell_of_srun_runs_alone(command, monkeypatch, env):
    command(*RUN, "--no-gather")
    done = call(*HYDRA_MPI, "gather", "run", **SHELL, **env)
    assert done.returncode == 0 and "posterior.h5" in done.stdout, done.stderr


@pytest.mark.parametrize("env", [{"SLURM_PROCID": "1"}, {"PMI_RANK": "1", "PMI_SIZE": "4"}])
def test_a_failure_is_not_silent_on_any_rank(command, monkeypatch, env):
    for name, value in (env | {"SLURM_STEP_NUM_TASKS": "4"}).items():
        monkeypatch.setenv(name, value)
    assert "absent" in command("export", "absent", "--format", "csv", "-o", "a.csv", status=2)
    assert "--format" in command("export", "absent", status=2)


@pytest.mark.parametrize(
    ("tasks", "more", "part"),
    [
        ([3], {}, "3/8"),
        ([2, 5], {}, "5/8"),
        ([1], {}, "1/8"),
        ([1, 2, 3], {}, "3/3"),
        ([13], {"HYDRA_MPI_PARTS": "20"}, "13/20"),
    ],
)
def test_the_array_script_can_redo_some_parts(folder, tasks, more, part):
    Path("srun").write_text('#!/bin/sh\necho "$@"\n')
    Path("srun").chmod(0o755)
    array = {"ID": tasks[-1], "MIN": tasks[0], "MAX": tasks[-1], "COUNT": len(tasks)}
    env = {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in array.items()} | more
    done = call("bash", ROOT / "jobs/array.sbatch", PATH=f"{folder}:{os.defpath}", **env)
    assert done.stdout.split()[-2:] == ["--part", part]


def test_the_automatic_store_on_nfs_is_shards(command, folder, monkeypatch):
    def mount(kind):
        device = folder.stat().st_dev
        line = f"36 25 {os.major(device)}:{os.minor(device)} / /a\\040b rw shared:1 - {kind} s:/ rw"
        Path("mountinfo").write_text(f"1 0 999:9 / / rw - ext4 /dev/root rw\n{line}\n")

    monkeypatch.setattr(stores, "MOUNTS", folder / "mountinfo", raising=False)
    with monkeypatch.context() as parallel:
        parallel.setattr(h5py, "get_config", lambda: type("Config", (), {"mpi": True}))
        for kind, store in {"nfs": "shards", "nfs4": "shards", "lustre": "mpio"}.items():
            mount(kind)
            assert stores.choose_store("auto", folder / "new/run") == store
            assert stores.choose_store("mpio", folder) == "mpio"


def test_the_image_can_read_measurement_sets_and_bitshuffle():
    packages = (ROOT / "containers/requirements.txt").read_text()
    assert "python-casacore==" in packages and "hdf5plugin==" in packages


def endless(*arguments, **named):
    """Stands for a long calculation, of many calls to LAPACK."""
    start = time.monotonic()
    while time.monotonic() - start < 20:
        scipy.linalg.cholesky(np.eye(50))
    pytest.fail("it was not stopped")


@pytest.mark.parametrize(
    "stage",
    [
        *("run.admission.survey", "run.assess.assess", "run.admission.read_index"),
        *("run.worker.build_model", "run.worker.Chain"),
        *("run.gathering.read_index", "run.gathering.summarise"),
        *("spectrum.command.read_request", "spectrum.admission.launches_beside"),
        *("spectrum.reduction.reduce_member", "spectrum.solving.combine", "spectrum.stages.solve"),
    ],
)
def test_a_signal_stops_any_stage(command, monkeypatch, stage):
    arguments = RUN if stage.startswith("run") else ("spectrum", "limit.yaml")
    with monkeypatch.context() as patch:
        patch.setattr("hydra_mpi.parallel.halt.GRACE_S", 0)
        patch.setattr("hydra_mpi.workflow.stopping.TICK_S", 0.02)
        shared = stage.startswith("spectrum") and ".command." not in stage
        patch.setattr(
            f"hydra_mpi.{'workflow' if shared else 'commands'}.{stage}",
            lambda *_, **__: endless(signal.raise_signal(signal.SIGTERM)),
        )
        assert "Stopped by SIGTERM" in command(*arguments, status=75)
    command(*arguments)


@pytest.mark.parametrize(("slow_s", "saved"), [(0, 5), (1e9, 0)])
def test_a_long_iteration_is_left_and_the_chain_goes_on_unchanged(
    command, monkeypatch, slow_s, saved
):
    from hydra_mpi.sampler import Chain

    def advance(chain, advance=Chain.advance):
        draw = advance(chain)
        return endless(signal.raise_signal(signal.SIGTERM)) if chain.iteration == 6 else draw

    with monkeypatch.context() as patch:
        patch.setattr("hydra_mpi.parallel.halt.GRACE_S", 0)
        patch.setattr("hydra_mpi.commands.run.worker.SLOW_S", slow_s)
        patch.setattr(Chain, "advance", advance)
        command(*RUN, status=75)
    assert json.loads(command("status", "run", "--json"))["iterations_done"] == saved
    command(*RUN)
    command(*RUN, "-o", "unbroken")
    broken, unbroken = (hydra_mpi.open_run(name)[0, 1, "pI"] for name in ("run", "unbroken"))
    assert (broken.bandpower == unbroken.bandpower).all()
    assert (broken.eor_mean == unbroken.eor_mean).all()


ONE_RANK_IS_SIGNALLED = """
import os, signal, sys
from hydra_mpi import parallel
from hydra_mpi.cli import main
from hydra_mpi.commands.run import worker

def build_model(*arguments):
    if parallel.world().rank == int(os.environ["VICTIM"]):
        signal.raise_signal(signal.SIGUSR1)
    while True:
        pass

worker.build_model = build_model
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["0", "1"])
def test_a_signal_to_one_rank_stops_another_in_a_long_calculation(folder, victim):
    ranks = ("timeout", 120, launcher(), "-n", 2)
    done = call(
        *ranks,
        sys.executable,
        "-c",
        ONE_RANK_IS_SIGNALLED,
        *RUN,
        "--set=data.baselines=[[0,1],[1,2]]",
        VICTIM=victim,
    )
    assert done.returncode == 75 and done.stdout.count("Stopped by SIGUSR1") == 1, done.stderr


@pytest.mark.slow
def test_the_time_limit_holds_on_a_whole_band(folder, data_dir):
    start = time.monotonic()
    data = data_dir / "hera/phase1-53-54.uvh5"
    done = call(*HYDRA_MPI, "run", data, "-o", "run", "--time-limit", 12)
    # It takes about 10 s on an idle core, and the model alone would take over a minute.
    assert done.returncode == 75 and time.monotonic() - start < 50
