"""Calls that a halt may end."""

from collections.abc import Callable
from typing import Any, TypeVar

from hydra_mpi.parallel import Halt

R = TypeVar("R")


class Interrupted(BaseException):
    pass


def interruptibly(halt: Halt, work: Callable[..., R], *arguments: Any) -> R:
    return work(*arguments)


shielded = interruptibly
