"""Rank 0's progress: lines for the log, and a file for `status`."""

import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from hydra_mpi.errors import InputError
from hydra_mpi.store.files import COUNT, write_json
from hydra_mpi.store.launches import Launch
from hydra_mpi.workflow.progress import PROGRESS, SAVE_EVERY_S, Meter

REDUCING, SOLVING = "reducing", "solving"
#: Of progress.json, for `read_json`.
SHAPE: dict[str, object] = {
    "state": str,
    "reason": (None, str),
    "seconds_left": (None, float),
    "left_out": dict,
}
SHAPE |= {"updated": float} | dict.fromkeys(("groups", "members", "members_done", "passes"), COUNT)


@dataclass
class Progress:
    """What a launch's progress.json holds."""

    state: str = REDUCING
    reason: str | None = None
    groups: int = 0
    members: int = 0
    members_done: int = 0
    #: Of the second stage. Their number is not known beforehand.
    passes: int = 0
    seconds_left: float | None = None
    #: The reasons, by member or file.
    left_out: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        text = f"{self.members_done:,} of {self.members:,} members"
        return text + (f", {self.passes} passes over the groups" if self.passes else "")


class Reporter:
    def __init__(self, launch: Launch, progress: Progress) -> None:
        self.progress = progress
        self._path = launch.folder / PROGRESS
        self._due = 0.0

    def show(self, meter: Meter, fraction: float) -> None:
        if meter.is_due:
            meter.show(fraction, str(self.progress), self.progress.seconds_left)
        if time.monotonic() >= self._due:
            self.post(self.progress.state)

    def post(self, state: str, reason: str | None = None) -> None:
        self.progress.state, self.progress.reason = state, reason
        # Nothing depends on this file, and a full disk is reported where the sums meet it.
        with suppress(InputError):
            write_json(self._path, asdict(self.progress) | {"updated": time.time()}, durable=False)
        self._due = time.monotonic() + SAVE_EVERY_S
