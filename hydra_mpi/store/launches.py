"""Each launch of a run has a folder of its own, and a lock that dies with it."""

import errno
import fcntl
import os
import shutil
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hydra_mpi.errors import InputError
from hydra_mpi.outputs import try_lock
from hydra_mpi.store.directory import LAUNCHES
from hydra_mpi.store.files import partial_name, read_json, reading, write_json, writing

#: Rank 0 touches its lock this often, for the hosts that cannot see that it is held.
HEARTBEAT_S = 5.0
#: After this long with no heartbeat, a launch on another host is dead.
SILENCE_S = 45.0
#: A heartbeat that seems older than this is watched for only two more.
LIKELY_SKEW_S = 600.0
#: A job that was just killed may hold its lock for a moment.
GRACE_S = 2.0
_SHAPE = {
    "part": [range(1, 10**6)] * 2,
    "ranks": range(1, 10**6),
    "store": str,
    "started": float,
    "host": str,
    "pid": int,
    "kernel": str,
    "flock": bool,
}


class JobPart(NamedTuple):
    """Every `of`-th baseline, from the `number`-th, counting from 1."""

    number: int = 1
    of: int = 1

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"

    def overlaps(self, other: "JobPart") -> bool:
        return self.of != other.of or self.number == other.number


WHOLE = JobPart()


@dataclass(frozen=True)
class Launch:
    folder: Path
    facts: dict[str, Any]

    @property
    def number(self) -> int:
        return int(self.folder.name)

    @property
    def part(self) -> JobPart:
        return JobPart(*self.facts["part"])

    @property
    def job(self) -> str:
        """Enough for a user to find the job."""
        slurm = f"Slurm job {job}, " if (job := self.facts.get("slurm_job")) else ""
        return f"{slurm}process {self.facts['pid']} on {self.facts['host']}"

    def is_live(self) -> bool:
        """Whether it still runs. A recent heartbeat is believed, but silence is watched."""
        return bool(live_among([self], patient=False))

    def _is_judged_by_lock(self) -> bool:
        """Some file systems keep locks within a host, and some have none."""
        return self.facts["flock"] and self.facts["kernel"] == _kernel()

    def _inspect(self) -> tuple[bool, float | None]:
        """Return whether the lock is held, and its last heartbeat: None after a clean end."""
        path = self.folder / "lock"
        with reading(path):
            try:
                # Opened afresh, which makes NFS fetch the time again.
                with path.open("rb") as file:
                    beat = os.fstat(file.fileno()).st_mtime
                    return try_lock(file.fileno(), fcntl.LOCK_SH) is False, beat
            except FileNotFoundError:
                return False, None


def live_among(launches: list[Launch], patient: bool) -> list[Launch]:
    """Return those that still run. A `patient` caller waits to see a heartbeat, however recent.

    No launch is judged dead by the time of its last heartbeat, since two hosts' clocks may differ.
    """
    live, watched, start = [], [], time.monotonic()
    for launch in launches:
        held, beat = launch._inspect()
        if held:
            live.append(launch)
        elif beat is not None and not launch._is_judged_by_lock():
            age = abs(time.time() - beat)
            if age < SILENCE_S and not patient:
                live.append(launch)
            else:
                is_long = patient and age < LIKELY_SKEW_S
                watched.append((launch, beat, SILENCE_S if is_long else 2.4 * HEARTBEAT_S))
    while watched:
        time.sleep(HEARTBEAT_S / 10)
        waited, silent = time.monotonic() - start, []
        for launch, beat, wait in watched:
            latest = launch._inspect()[1]
            if latest == beat and waited < wait:
                silent.append((launch, beat, wait))
            elif latest not in (beat, None):
                live.append(launch)
        watched = silent
    return sorted(live, key=lambda launch: launch.number)


def list_launches(run: Path) -> list[Launch]:
    """Return the launches of a run, oldest first."""
    found = ((folder, read_json(folder / "launch.json", _SHAPE)) for folder in launch_folders(run))
    return [Launch(folder, it) for folder, it in found if it and it["part"][0] <= it["part"][1]]


def launch_folders(run: Path) -> list[Path]:
    with reading(run):
        folders = [path for path in (run / LAUNCHES).glob("*") if path.name.isdecimal()]
    return sorted(folders, key=lambda path: int(path.name))


@contextmanager
def hold_launch(run: Path, part: JobPart, facts: dict[str, Any]) -> Iterator[Launch]:
    """Make the next launch's folder, and hold its lock. One that never starts leaves nothing."""
    folder = partial_name(run / LAUNCHES)
    ended = threading.Event()
    lock = None
    try:
        with writing(run):
            folder.mkdir()
            lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
            facts = {"ranks": 1, "store": "shards", **facts} | {
                "part": part,
                "started": time.time(),
                "host": socket.gethostname(),
                "pid": os.getpid(),
                "slurm_job": os.environ.get("SLURM_JOB_ID"),
                "kernel": _kernel(),
                "flock": bool(try_lock(lock)),
            }
            write_json(folder / "launch.json", facts)
            folder = _number(folder, run)
        threading.Thread(target=_beat, args=(folder / "lock", ended), daemon=True).start()
        yield Launch(folder, facts)
    finally:
        ended.set()
        with suppress(OSError):
            (folder / "lock").unlink()
        if lock is not None:
            os.close(lock)
        if not (folder / "start.json").exists():
            shutil.rmtree(folder, ignore_errors=True)


def launches_beside(launch: Launch) -> list[Launch]:
    """Refuse to run beside a live launch of the same baselines. Return the other live parts."""
    run = launch.folder.parents[1]
    earlier = _not_yet_dead([other for other in list_launches(run) if other.number < launch.number])
    rivals = [other for other in earlier if other.part.overlaps(launch.part)]
    deadline = time.monotonic() + GRACE_S
    while rivals := live_among(rivals, patient=True):
        if time.monotonic() > deadline:
            raise InputError(
                f"{run} is in use by another job ({rivals[0].job}). Wait for it or stop it, or "
                "give another directory (-o)."
            )
        time.sleep(0.05)
    return live_among([one for one in earlier if not one.part.overlaps(launch.part)], patient=False)


def _not_yet_dead(launches: list[Launch]) -> list[Launch]:
    """Leave out those that a later launch found dead, or it would not have started."""
    kept: list[Launch] = []
    started: set[JobPart] = set()
    for launch in reversed(launches):
        if not any(map(launch.part.overlaps, started)):
            kept.append(launch)
        if (launch.folder / "start.json").exists():
            started.add(launch.part)
    return kept


def await_starts(others: list[Launch]) -> list[Launch]:
    """Wait until each has written the manifest or gone, and return those that still run."""
    for other in others:
        while not (other.folder / "start.json").exists() and other.is_live():
            time.sleep(0.05)
    return live_among(others, patient=False)


def _number(folder: Path, run: Path) -> Path:
    """Rename the folder to the next number. Of two launches that try one, only one succeeds."""
    number = max((int(path.name) for path in launch_folders(run)), default=0)
    while True:
        number += 1
        try:
            return folder.rename(folder.with_name(f"{number:04d}"))
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise


def _beat(path: Path, ended: threading.Event) -> None:
    while not ended.wait(HEARTBEAT_S):
        with suppress(OSError):
            os.utime(path)


def _kernel() -> str:
    """Name the running kernel. Its processes see each other's locks, in a container or not."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()
