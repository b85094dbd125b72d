"""How far a spectrum has come."""

from dataclasses import dataclass, field

from hydra_mpi.store.files import COUNT
from hydra_mpi.workflow.progress import SHARED_SHAPE, Progress

REDUCING, SOLVING = "reducing", "solving"
#: Of progress.json, for `read_json`.
SHAPE = SHARED_SHAPE | {"left_out": dict}
SHAPE |= dict.fromkeys(("groups", "members", "members_done", "passes"), COUNT)


@dataclass
class SpectrumProgress(Progress):
    state: str = REDUCING
    groups: int = 0
    members: int = 0
    members_done: int = 0
    #: Of the second stage. Their number is not known beforehand.
    passes: int = 0
    #: The reasons, by member or file.
    left_out: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        text = f"{self.members_done:,} of {self.members:,} members"
        return text + (f", {self.passes} passes over the groups" if self.passes else "")
