"""A request to stop, and how it ends a long calculation that does not watch for it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType
from typing import Any, TypeVar

from hydra_mpi.parallel.ranks import World

R = TypeVar("R")

#: A calculation has this long to end by itself.
GRACE_S = 2.0


class Interrupted(BaseException):
    """A calculation was left unfinished, for the reason given. Like Ctrl-C, it is no error."""


@dataclass
class Halt:
    """A request to stop. Any rank may make it, and it spreads to all. Work should watch it."""

    reason: str | None = None
    is_error: bool = False
    _asked_at: float = 0.0
    _has_interrupted: bool = False

    def __bool__(self) -> bool:
        return self.reason is not None

    def ask(self, reason: str, is_error: bool = False) -> None:
        self._asked_at = self._asked_at or time.monotonic()
        if self.reason is None or (is_error and not self.is_error):
            self.reason, self.is_error = reason, is_error

    def interruptibly(self, work: Callable[..., R], *arguments: Any) -> R:
        """Call work that may be left at any line: it sends no message and writes no result."""
        try:
            return work(*arguments)
        except Exception:
            if self._has_interrupted:  # Some libraries answer any exception with their own.
                raise Interrupted(self.reason) from None
            raise

    def shielded(self, work: Callable[..., R], *arguments: Any) -> R:
        """Call work that may not be left, from work that may."""
        return work(*arguments)

    def enforce(self, world: World, frame: FrameType | None) -> None:
        """Raise in such work if its time is up. A signal handler calls this, now and then."""
        if not _is_interruptible(frame):
            return
        if request := world.overhear("halt"):
            self.ask(*request.body)
        if self and time.monotonic() - self._asked_at > GRACE_S:
            self._has_interrupted = True
            raise Interrupted(self.reason)


def _is_interruptible(frame: FrameType | None) -> bool:
    while frame is not None:
        code, frame = frame.f_code, frame.f_back
        # Python prints and drops what a finaliser or one of LLVM's callbacks raises.
        if code.co_name in ("shielded", "enforce", "__del__") or "llvmlite" in code.co_filename:
            return False
        if frame is not None and frame.f_code is Halt.interruptibly.__code__:
            return True
    return False
