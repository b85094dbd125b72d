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
#: A job that was just killed may hold its lock for a moment.
GRACE_S = 2.0


class Part(NamedTuple):
    """Every `of`-th baseline, from the `number`-th, counting from 1."""

    number: int = 1
    of: int = 1

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"

    def overlaps(self, other: "Part") -> bool:
        return self.of != other.of or self.number == other.number


WHOLE = Part()


@dataclass(frozen=True)
class Launch:
    folder: Path
    facts: dict[str, Any]

    @property
    def number(self) -> int:
        return int(self.folder.name)

    @property
    def part(self) -> Part:
        return Part(*self.facts["part"])

    @property
    def job(self) -> str:
        """Enough for a user to find the job."""
        slurm = f"Slurm job {job}, " if (job := self.facts.get("slurm_job")) else ""
        return f"{slurm}process {self.facts['pid']} on {self.facts['host']}"

    def is_live(self, patient: bool = False) -> bool:
        """Whether it still runs. Of another host's, only a `patient` caller can be sure."""
        held, beat = self._inspect()
        if held or beat is None or (self.facts["flock"] and self.facts["kernel"] == _kernel()):
            return held
        # Some file systems keep locks within a host, and some have none.
        start = time.monotonic()
        while (silence := time.time() - beat) < 2 * SILENCE_S:
            if not patient:
                return silence < SILENCE_S
            if time.monotonic() - start > SILENCE_S:
                break
            time.sleep(HEARTBEAT_S / 10)
            if (latest := self._inspect()[1]) != beat:
                return latest is not None
        return False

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


def list_launches(run: Path) -> list[Launch]:
    """Return the launches of a run, oldest first."""
    found = ((folder, read_json(folder / "launch.json")) for folder in launch_folders(run))
    return [Launch(folder, facts) for folder, facts in found if facts is not None]


def launch_folders(run: Path) -> list[Path]:
    with reading(run):
        folders = [path for path in (run / LAUNCHES).glob("*") if path.name.isdecimal()]
    return sorted(folders, key=lambda path: int(path.name))


@contextmanager
def hold_launch(run: Path, part: Part, facts: dict[str, Any]) -> Iterator[Launch]:
    """Make the next launch's folder, and hold its lock. One that never starts leaves nothing."""
    folder = partial_name(run / LAUNCHES)
    ended = threading.Event()
    lock = None
    try:
        with writing(run):
            folder.mkdir()
            lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
            facts = facts | {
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
    earlier = [other for other in list_launches(run) if other.number < launch.number]
    deadline = time.monotonic() + GRACE_S
    for other in earlier:
        while other.part.overlaps(launch.part) and other.is_live(patient=True):
            if time.monotonic() > deadline:
                raise InputError(
                    f"{run} is in use by another job ({other.job}). Wait for it or stop it, or "
                    "give another directory (-o)."
                )
            time.sleep(0.05)
    return [other for other in earlier if not other.part.overlaps(launch.part) and other.is_live()]


def await_starts(others: list[Launch]) -> list[Launch]:
    """Wait until each has written the manifest or gone, and return those that still run."""
    for other in others:
        while not (other.folder / "start.json").exists() and other.is_live():
            time.sleep(0.05)
    return [other for other in others if other.is_live()]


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
