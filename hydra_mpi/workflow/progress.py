"""Progress: a bar on a terminal, a plain line now and then in a log, and a file for `status`."""

import sys
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import asdict, dataclass
from types import TracebackType
from typing import Any, Generic, Self, TypeVar

from hydra_mpi.errors import InputError
from hydra_mpi.parallel.launcher import find_launcher
from hydra_mpi.store.files import write_json
from hydra_mpi.store.launches import Launch
from hydra_mpi.workflow.words import duration, say

PROGRESS = "progress.json"
#: What every command's file holds, for `read_json`.
SHARED_SHAPE: dict[str, object] = {
    "state": str,
    "reason": (None, str),
    "seconds_left": (None, float),
    "updated": float,
}
SAVE_EVERY_S = 2.0
#: No rate is given until work has gone on for this long.
SETTLING_S = 1.0
#: Lines come at a quarter of the time so far, within these bounds.
LINE_EVERY_S = (5.0, 600.0)


class Meter:
    """Shows one stage of the work."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._start = time.monotonic()
        self._due = self._start + LINE_EVERY_S[0]
        self._bar: Any = None

    def __enter__(self) -> Self:
        # Open MPI gives its ranks a terminal even when their output goes to a log.
        if sys.stdout.isatty() and find_launcher() is None:
            from rich import progress

            columns = self._label, progress.BarColumn(), progress.TextColumn("{task.description}")
            self._bar = progress.Progress(*columns, auto_refresh=False, transient=True)
            self._bar.start()
            self._task = self._bar.add_task("", total=1)
            self._due = self._start
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.stop()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def show(self, fraction: float, text: str, seconds_left: float | None) -> None:
        if seconds_left is not None:
            text += f", about {duration(seconds_left)} left"
        if self._bar is not None:
            self._bar.update(self._task, completed=fraction, description=text, refresh=True)
            pause = 0.5
        else:
            say(f"{self._label}: {text} ({duration(self.elapsed)} so far)")
            pause = min(max(self.elapsed / 4, LINE_EVERY_S[0]), LINE_EVERY_S[1])
        self._due = time.monotonic() + pause


class Pace:
    """The time left, from the rate since work began, so that start-up does not count."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None
        self._rate = 0.0

    def note(self, done: float) -> None:
        now = time.monotonic()
        if self._first is None:
            self._first = (now, done) if done else None
        elif now - self._first[0] > SETTLING_S:
            self._rate = (done - self._first[1]) / (now - self._first[0])

    def seconds_left(self, left: float) -> float | None:
        return max(0, left) / self._rate if self._rate > 0 else None


@dataclass
class Progress(ABC):
    """What a launch's progress.json holds. Each command adds its own counts, and prints them."""

    state: str
    #: Why it stopped, or the error.
    reason: str | None = None
    seconds_left: float | None = None

    @abstractmethod
    def __str__(self) -> str: ...

    def values(self) -> dict[str, Any]:
        return asdict(self)


P = TypeVar("P", bound=Progress)


class Reporter(Generic[P]):
    """Tells the user and `status` of a launch's `progress`, which its command keeps up to date."""

    def __init__(self, launch: Launch, progress: P) -> None:
        self.progress = progress
        self._path = launch.folder / PROGRESS
        self._due = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def show(self, meter: Meter, fraction: float) -> None:
        """Write the file and show the meter, each if it is due."""
        if self.is_due:
            self._save()
        if meter.is_due:
            meter.show(fraction, str(self.progress), self.progress.seconds_left)

    def post(
        self, state: str, reason: str | None = None, seconds_left: float | None = None
    ) -> None:
        """Tell `status` at once of a change of state."""
        self.progress.state, self.progress.reason = state, reason
        self.progress.seconds_left = seconds_left
        self._save()

    def _save(self) -> None:
        # Nothing depends on this file, and a full disk is reported where results meet it.
        with suppress(InputError):
            write_json(self._path, self.progress.values() | {"updated": time.time()}, durable=False)
        self._due = time.monotonic() + SAVE_EVERY_S
