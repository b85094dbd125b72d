"""What rank 0 asks of a rank, and what it hears back."""

import traceback
from typing import NamedTuple

from hydra_mpi.data import Key
from hydra_mpi.store.reader import Entry


class Advance(NamedTuple):
    """Bring a chain from its best checkpoint to `until` draws."""

    key: Key
    chain: int
    until: int
    entries: list[Entry]
    #: A few checkpoints of any of the baseline's chains. A new chain takes their model.
    others: list[Entry]


class Judge(NamedTuple):
    """Test whether these chains, each of `draws` draws, meet the targets. The answer is a bool."""

    key: Key
    draws: int
    entries: list[list[Entry]]


class Advanced(NamedTuple):
    """A chain's position: on its way, or at the end of a task with the checkpoints it wrote."""

    iteration: int
    #: The iterations that this task has done.
    sampled: int = 0
    entries: tuple[Entry, ...] = ()


class Skipped(NamedTuple):
    reason: str


class Failed(NamedTuple):
    cause: str
    trace: str

    @classmethod
    def of(cls, error: Exception) -> "Failed":
        cause = " ".join(traceback.format_exception_only(error)[-1].split())
        return cls(cause, "".join(traceback.format_exception(error)))
