"""How far a run's launch has come."""

from dataclasses import dataclass, field
from typing import Any

from hydra_mpi.workflow.progress import Progress
from hydra_mpi.workflow.tally import Tally

SAMPLING, GATHERING = "sampling", "gathering"


@dataclass
class RunProgress(Progress):
    state: str = SAMPLING
    #: That of the manifest, since a tally counts towards one extent of the run.
    revision: int = 0
    tally: Tally = field(default_factory=Tally)

    def __str__(self) -> str:
        return str(self.tally)

    def values(self) -> dict[str, Any]:
        return super().values() | {"tally": self.tally._asdict()}
