import errno
import fcntl
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from hydra_mpi.errors import InputError
from hydra_mpi.store import launches
from hydra_mpi.store.directory import check_directory, create_directory
from hydra_mpi.store.launches import JobPart, hold_launch, launches_beside, list_launches
from tests.parallel.launch import started

HOLD = """
import sys, time, pathlib
from hydra_mpi.store.launches import JobPart, hold_launch
with hold_launch(pathlib.Path(sys.argv[1]), JobPart(), {}):
    print("held", flush=True)
    time.sleep(120)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(launches, "GRACE_S", 0.1)
    create_directory(tmp_path)
    return tmp_path


def enter(run, part=(1, 1)):
    with hold_launch(run, JobPart(*part), {}) as launch:
        return launches_beside(launch)


def test_a_live_job_blocks_and_a_killed_one_does_not(run):
    with started(None, sys.executable, "-c", HOLD, run) as job:
        assert job.stdout.readline() == "held\n"
        with pytest.raises(InputError, match=f"in use by another job.*process {job.pid} on"):
            enter(run)
        assert len(list_launches(run)) == 1
    assert (run / "launches" / "0001" / "lock").exists()
    assert enter(run) == []
    check_directory(run)


def test_only_different_parts_of_one_division_run_at_once(run):
    with hold_launch(run, JobPart(1, 3), {}) as first:
        assert [other.number for other in enter(run, (2, 3))] == [first.number]
        for part in ((1, 3), (2, 4), (1, 1)):
            with pytest.raises(InputError, match="in use"):
                enter(run, part)


def test_launches_that_start_together_get_different_numbers(run):
    def start(number):
        with hold_launch(run, JobPart(number, 16), {}) as launch:
            (launch.folder / "start.json").touch()
            return launch.number

    with ThreadPoolExecutor(16) as pool:
        assert sorted(pool.map(start, range(1, 17))) == list(range(1, 17))


def test_with_no_locks_the_heartbeat_decides(run, monkeypatch):
    def no_locks(descriptor, kind):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr(launches, "HEARTBEAT_S", 0.02)
    with hold_launch(run, JobPart(), {}) as first:
        (first.folder / "start.json").touch()
        with pytest.raises(InputError, match="in use"):
            enter(run)
    assert enter(run) == []

    # As a kill leaves it: just now, and long ago.
    monkeypatch.setattr(launches, "SILENCE_S", 0.2)
    for age in (0, 1000):
        (first.folder / "lock").touch()
        os.utime(first.folder / "lock", (time.time() - age,) * 2)
        assert enter(run) == []
