"""Messages between rank 0 and the others. No call here spins, and none outwaits an error."""

import pickle
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from hydra_mpi.errors import InputError

T = TypeVar("T")

#: No further message is accepted while this much is waiting, so that rank 0's memory is bounded.
INBOX_BYTES = 32 * 2**20
LONGEST_NAP_S = 0.02


class Abandoned(Exception):
    """Rank 0 has ended the command, and has said why."""


class Message(NamedTuple):
    source: int
    kind: str
    body: Any


class World:
    """The ranks of a job. Every rank must make the same `broadcast` and `share` calls."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self._outbox: deque[tuple[Any, bytes]] = deque()
        self._inbox: list[tuple[int, Any, bytearray]] = []
        self._gone: set[int] = set()
        self._overheard: deque[Message] = deque()

    def broadcast(self, value: T) -> T:
        """Return rank 0's value on every rank."""
        if self.size == 1:
            return value
        # MPI's own broadcast spins and cannot be left, so it begins only when all are ready.
        if self.rank == 0:
            for _ in range(1, self.size):
                self._wait_for("ready")
            self.tell_all("go")
            self.flush()
        else:
            self.send(0, "ready")
            self._wait_for("go")
        return self.comm.bcast(value)

    def share(self, work: Callable[[], T]) -> T:
        """Call `work` on rank 0 alone, and return its result on every rank."""
        value: Any = work() if self.rank == 0 else None
        return self.broadcast(value)

    def send(self, rank: int, kind: str, body: Any = None) -> None:
        """Send without waiting for the receiver, which may be in the middle of an iteration."""
        data = pickle.dumps((kind, body), pickle.HIGHEST_PROTOCOL)
        self._outbox.append((self.comm.Isend(data, rank), data))

    def tell_all(self, kind: str, body: Any = None) -> None:
        for rank in range(1, self.size):
            self.send(rank, kind, body)

    def poll(self) -> Message | None:
        """Return a message if one is there. Raise if the sender has left with an error."""
        message = self._overheard.popleft() if self._overheard else self._receive()
        if message is None or message.kind != "leave":
            return message
        self._gone.add(message.source)
        if self.rank != 0:
            raise Abandoned
        if message.body is not None:
            raise InputError(message.body)
        return None

    def overhear(self, kind: str) -> Message | None:
        """Return a waiting message of this kind. It and the others remain for `poll`."""
        while (message := self._receive()) is not None:
            self._overheard.append(message)
        return next((message for message in self._overheard if message.kind == kind), None)

    def wait(self, seconds: float = float("inf")) -> Message | None:
        """Sleep until a message comes, or for `seconds`."""
        start = time.monotonic()
        while (message := self.poll()) is None:
            waited = time.monotonic() - start
            if waited >= seconds:
                break
            time.sleep(min(1e-4 + waited / 10, LONGEST_NAP_S))
        return message

    def leave(self, error: InputError | None) -> InputError | None:
        """Release the ranks that still wait. On rank 0, return the first error of any rank."""
        if self.size == 1:
            return error
        if self.rank == 0:
            self.tell_all("leave")
        else:
            self.send(0, "leave", None if error is None else str(error))
        while len(self._gone) < (self.size - 1 if self.rank == 0 else 1):
            try:
                self.wait(LONGEST_NAP_S)
            except InputError as theirs:
                error = error or theirs
            except Abandoned:
                pass
        # No rank may begin another command while rank 0 still discards what it hears.
        if self.rank == 0:
            self.tell_all("go")
        else:
            self._wait_for("go")
        self.flush()
        self._gone.clear()
        return error

    def _wait_for(self, kind: str) -> None:
        while (message := self.wait()) is None or message.kind != kind:
            pass

    def flush(self) -> None:
        """Wait until all that was sent is on its way."""
        while self._outbox:
            if self._outbox[0][0].Test():
                self._outbox.popleft()
            else:
                time.sleep(1e-3)

    def _receive(self) -> Message | None:
        if self.size == 1:
            return None
        from mpi4py import MPI

        for _ in range(min(len(self._outbox), 8)):
            if self._outbox[0][0].Test():
                self._outbox.popleft()
            else:
                self._outbox.rotate(-1)
        if sum(len(data) for _, _, data in self._inbox) < INBOX_BYTES:
            status = MPI.Status()
            # A probe that finds nothing may itself be what brings a message in.
            found = self.comm.Improbe(status=status) or self.comm.Improbe(status=status)
            if found:
                data = bytearray(status.Get_count())
                self._inbox.append((status.Get_source(), found.Irecv(data), data))
        # A long message may need its busy sender's help. Those of other senders can pass it.
        held_up = set()
        for place, (source, request, data) in enumerate(self._inbox):
            if source not in held_up and request.Test():
                del self._inbox[place]
                return Message(source, *pickle.loads(data))
            held_up.add(source)
        return None
