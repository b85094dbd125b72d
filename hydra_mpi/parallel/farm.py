"""Hand tasks out on demand, from a rank 0 that also works."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from hydra_mpi.errors import InputError
from hydra_mpi.parallel.halt import Halt, Interrupted
from hydra_mpi.parallel.queue import Queue
from hydra_mpi.parallel.ranks import Message, World

T = TypeVar("T")
R = TypeVar("R")

#: Work yields often, so that its rank can answer messages: None, or a note for rank 0.
Work = Callable[[Any], Generator[Any, None, Any]]
#: With more ranks than this, rank 0 runs none of the tasks that cannot be interrupted.
FEW_RANKS = 8
TICK_S = 0.1


class Report(NamedTuple):
    rank: int
    task: Any
    #: A note that the work yielded or, if `final`, what it returned.
    value: Any
    final: bool


def farm(
    world: World,
    queue: Queue[Any],
    work: Work,
    halt: Halt,
    *,
    prefetch: bool = True,
    root_works: bool = True,
) -> Iterator[Report | None]:
    """Run rank 0's queue, to which it may add meanwhile. Every rank must iterate to the end.

    Rank 0 yields each report, and None between them as a chance to show progress. The others
    yield nothing. An InputError in any work halts all ranks, and is then raised on rank 0.
    With `prefetch` a rank holds a second task, so that it need not wait for rank 0's answer.
    """
    if world.rank != 0:
        _serve(world, work, halt)
        return
    yield from _Coordinator(world, queue, work, halt, prefetch, root_works).run()
    if halt.is_error:
        raise InputError(halt.reason)


def distribute(
    world: World, items: Iterable[T], work: Callable[[T], R], halt: Halt | None = None
) -> Iterator[tuple[T, R]]:
    """Yield `(item, work(item))` on rank 0, in any order. Only rank 0's `items` are read.

    Every rank must iterate to the end. Items and results are pickled; `work` is not. A `halt`
    may interrupt the work anywhere, so check it before taking the results for all of them.
    """
    halt = Halt() if halt is None else halt

    def whole(item: T) -> Generator[None, None, R]:
        yield
        return halt.interruptibly(work, item)

    queue = Queue([item] for item in (items if world.rank == 0 else ()))
    for report in farm(world, queue, whole, halt, root_works=world.size <= FEW_RANKS):
        if report is not None:
            yield report.task, report.value


def _steps(work: Work, task: Any, halt: Halt) -> Iterator[tuple[str, Any] | None]:
    """Run a task, yielding what rank 0 is to be told, which ends in "done" or "dropped"."""
    if not halt:
        steps = work(task)
        try:
            while True:
                note = next(steps)
                yield None if note is None else ("note", note)
        except StopIteration as end:
            yield "done", end.value
            return
        except InputError as error:
            halt.ask(str(error), is_error=True)
        except Interrupted:
            pass
    yield "dropped", None


def _serve(world: World, work: Work, halt: Halt) -> None:
    tasks: deque[Any] = deque()
    known = Halt()  # What rank 0 knows.

    def obey(message: Message | None) -> None:
        if message is not None and message.kind == "task":
            tasks.append(message.body)
        elif message is not None and message.kind == "halt":
            halt.ask(*message.body)
            known.ask(*message.body)
        if halt and (not known or halt.is_error > known.is_error):
            known.ask(str(halt.reason), halt.is_error)
            world.send(0, "halt", (halt.reason, halt.is_error))

    while (message := world.wait(TICK_S)) is None or message.kind != "finish":
        obey(message)
        while tasks:
            for news in _steps(work, tasks.popleft(), halt):
                # First, so that rank 0 hears of a halt before it hears that the task has ended.
                obey(world.poll())
                if news is not None:
                    world.send(0, *news)


class _Coordinator:
    def __init__(
        self, world: World, queue: Queue[Any], work: Work, halt: Halt, prefetch: bool, works: bool
    ) -> None:
        self.world, self.queue, self.work, self.halt = world, queue, work, halt
        self.prefetch = prefetch
        self.held: list[deque[Any]] = [deque() for _ in range(world.size)]
        self.outstanding = 0
        # Dealt from the end: rank 0 first, since it is sure to be ready.
        self.idle = dict.fromkeys(reversed(range(0 if works else 1, world.size)))
        self.own: Iterator[tuple[str, Any] | None] = iter(())

    def run(self) -> Iterator[Report | None]:
        self.deal(range(1, self.world.size))
        told = False
        while self.outstanding:
            if self.halt and not told:
                told = True
                self.world.tell_all("halt", (self.halt.reason, self.halt.is_error))
            if self.held[0]:
                if (news := next(self.own)) is not None:
                    yield from self.hear(Message(0, *news))
                message = self.world.poll()
            else:
                message = self.world.wait(TICK_S)
            # A bounded number, so that a flood of messages cannot hide a halt.
            for _ in range(4 * self.world.size):
                if message is None:
                    break
                yield from self.hear(message)
                message = self.world.poll()
            if message is not None:
                yield from self.hear(message)
            yield None
        self.world.tell_all("finish")
        self.world.flush()

    def hear(self, message: Message) -> Iterator[Report]:
        rank, kind, body = message
        if kind == "halt":
            self.halt.ask(*body)
        elif kind == "note":
            yield Report(rank, self.held[rank][0], body, final=False)
        else:
            task = self.held[rank].popleft()
            self.outstanding -= 1
            if not self.held[rank]:
                self.idle[rank] = None
            # Before the report, which may take long to handle, and after it, for tasks it adds.
            if self.prefetch:
                self.deal([rank])
            if kind == "done":
                yield Report(rank, task, body, final=True)
            self.deal([rank])

    def deal(self, hungry: Iterable[int]) -> None:
        if self.halt:
            return
        for rank, task in self.queue.deal(self.idle):
            self.give(rank, task)
        for rank in hungry if self.prefetch else ():
            # The last tasks are kept back for whichever rank is free first.
            if rank != 0 and len(self.held[rank]) == 1 and len(self.queue) >= self.world.size:
                self.give(rank, self.queue.take(rank))

    def give(self, rank: int, task: Any) -> None:
        self.held[rank].append(task)
        self.outstanding += 1
        if rank == 0:
            self.own = _steps(self.work, task, self.halt)
        else:
            self.world.send(rank, "task", task)
