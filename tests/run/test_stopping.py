import signal
import time

import pytest

from hydra_mpi.commands.run import gathering
from hydra_mpi.errors import InputError
from hydra_mpi.store.reader import read_index
from hydra_mpi.workflow.stopping import parse_time_limit, slurm_seconds_left, usable_seconds
from tests.parallel.launch import HYDRA_MPI, started
from tests.run.jobs import signal_at

ENDLESS = "sampler.draws=1000000", "output.fields_every=0"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_writes_a_checkpoint_and_exits_with_75(job, number):
    before = signal.getsignal(number)
    with signal_at(7, number):
        assert job.run() == 75
    assert [arrays["iteration"] for arrays in job.stored().values()] == [7]
    assert "run the same command" in job.out and signal.getsignal(number) == before
    assert job.status()["state"] == "stopped"


# With MPICH only: Open MPI's mpirun answers SIGTERM and SIGINT by killing its ranks.
@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_to_mpirun_stops_every_rank(job, number):
    arguments = job.arguments(*ENDLESS, "output.checkpoint_seconds=0.05")
    with started(2, *HYDRA_MPI, *arguments) as process:
        deadline = time.monotonic() + 200
        while len(read_index(job.dir)) < 2:
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.1)
        process.send_signal(number)
        out, _ = process.communicate(timeout=60)
    assert process.returncode == 75 and out.count("Stopped by") == 1
    stored = sum(arrays["iteration"] for arrays in job.stored().values())
    assert job.status()["iterations_done"] == stored
    assert sum(map(len, job.files().values())) < 10**7


def test_a_signal_in_the_gather_keeps_the_earlier_posterior(job, monkeypatch):
    job.run("sampler.draws=10")
    before, summarise = (job.dir / "posterior.h5").read_bytes(), gathering.summarise
    monkeypatch.setattr(
        gathering, "summarise", lambda *a: signal.raise_signal(signal.SIGTERM) or summarise(*a)
    )
    assert job.run() == 75
    assert (job.dir / "posterior.h5").read_bytes() == before
    assert sorted(path.name for path in job.dir.iterdir()) == [
        "launches",
        "posterior.h5",
        "run.json",
    ]


def test_a_time_limit_stops_the_run(job):
    assert job.run(*ENDLESS, "--time-limit", "0.5") == 75
    assert "the time limit" in job.out


def test_slurms_time_limit_stops_the_run(job, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "12")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 2))
    assert job.run(*ENDLESS) == 75
    assert "the time limit" in job.out


@pytest.mark.parametrize(
    ("answer", "seconds"),
    [("11 5:00\\n12 1-02:03:04", 93784), ("12 0:59", 59), ("12 UNLIMITED", None), ("", None)],
)
def test_an_older_slurm_is_asked_with_squeue(tmp_path, monkeypatch, answer, seconds):
    monkeypatch.setenv("SLURM_JOB_ID", "12")
    monkeypatch.delenv("SLURM_JOB_END_TIME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert slurm_seconds_left() is None
    (tmp_path / "squeue").write_text(f"#!/bin/sh\nprintf '{answer}\\n'\n")
    (tmp_path / "squeue").chmod(0o755)
    assert slurm_seconds_left() == seconds


def test_the_margin_before_a_limit():
    assert [usable_seconds(left) for left in (-1, 10, 60, 3600, 86400)] == [0, 5, 45, 3420, 86100]


def test_time_limits_as_users_write_them():
    assert [*map(parse_time_limit, ("90", "01:30:00", "2-00:00:01"))] == [90, 5400, 172801]
    for text in ("0", "-5", "nan", "inf", "1h", "12:30", "a:b:c"):
        with pytest.raises(InputError, match="--time-limit"):
            parse_time_limit(text)
