"""The second stage: rank 0 solves, and every rank answers for the groups that it holds."""

import hashlib
import heapq
import pickle
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from hydra_mpi import parallel
from hydra_mpi.array import Group, Part, Statistics, combine
from hydra_mpi.array.solve.passes import Pass
from hydra_mpi.errors import InputError
from hydra_mpi.parallel import Halt, Interrupted, World
from hydra_mpi.store.trees import Unreadable, as_stored, flatten, read_tree, unflatten, write_tree

#: The answers of a pass that takes longer are stored, for a launch that resumes.
WORTH_STORING_S = 0.5


class StoredGroup(NamedTuple):
    """A group, and each of its batches' file and halves."""

    group: Group
    parts: list[tuple[Path, bool, bool]]


def pass_cost(group: Group) -> int:
    return sum(group.rank(segment) ** 3 for segment in group.segments)


def share_groups(groups: Sequence[Group], ranks: int) -> list[list[int]]:
    """Return each rank's groups: the most expensive first, each to the rank that has least."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    costs = list(map(pass_cost, groups))
    loads = [(0, -rank) for rank in reversed(range(ranks))]  # Rank 0 has other work, so is last.
    for place in sorted(range(len(groups)), key=lambda place: -costs[place]):
        load, rank = loads[0]
        shares[-rank].append(place)
        heapq.heapreplace(loads, (load + costs[place], rank))
    return shares


@dataclass
class Holder:
    """A rank's groups. Their statistics are in memory while there is room, and then on disk."""

    groups: dict[int, StoredGroup]
    room_bytes: float
    scratch: Path
    halt: Halt
    _held: dict[int, Statistics | Path] = field(default_factory=dict)

    def answer(self, task: Pass) -> Generator[tuple[int, Any], None, None]:
        for place in self.groups:
            if self.halt:
                return
            answer = self.halt.interruptibly(task, self._statistics(place), place)
            yield place, answer

    def _statistics(self, place: int) -> Statistics:
        if (held := self._held.get(place)) is not None:
            return read_stored(held) if isinstance(held, Path) else held
        group, files = self.groups[place]
        parts = (Part(read_stored(path), *halves) for path, *halves in files)
        tree, arrays = flatten(self.halt.interruptibly(combine, group, parts))
        statistics = self._held[place] = unflatten(tree, arrays)
        if (size := sum(array.nbytes for array in arrays.values())) <= self.room_bytes:
            self.room_bytes -= size
        else:
            path = self._held[place] = self.scratch / f"group-{place}.npz"
            write_tree(path, statistics, durable=False)
        return statistics


@dataclass
class Passes:
    """Passes over all the groups. Rank 0 calls `evaluate` and `end`, and the others `serve`."""

    world: World
    holder: Holder
    shares: list[list[int]]

    def serve(self) -> None:
        while (message := self.world.broadcast(None)) is not None:
            self._run(message, lambda: None)

    def end(self) -> None:
        self.world.broadcast(None)

    def evaluate(self, task: Pass, sums: str, show: Callable[[], None]) -> list[Any]:
        """`sums` is a digest, which names the stored answers. `show` is called now and then."""
        message, start = pickle.dumps(task), time.monotonic()
        name = hashlib.sha256(sums.encode() + message).hexdigest()[:32]
        path, answers = self.holder.scratch / f"pass-{name}.npz", None
        with suppress(Unreadable):
            answers = read_tree(path)
        if answers is None:
            found = self._run(self.world.broadcast(message), show)
            if len(found) < sum(map(len, self.shares)):
                raise Interrupted(self.holder.halt.reason)
            answers = as_stored([found[place] for place in range(len(found))])
            if time.monotonic() - start > WORTH_STORING_S:
                write_tree(path, answers, durable=False)
        return answers

    def _run(self, message: bytes, show: Callable[[], None]) -> dict[int, Any]:
        # Rank 0 unpickles it too, so that all ranks see its arrays laid out alike.
        task = pickle.loads(message)
        queue: parallel.Queue[int] = parallel.Queue()
        for rank, share in enumerate(self.shares):
            if share:
                queue.add(rank, rank)
        answers, holder = {}, self.holder
        for report in parallel.farm(
            self.world, queue, lambda _: holder.answer(task), holder.halt, prefetch=False
        ):
            if report is not None and not report.final:
                place, answers[place] = report.value
            show()
        return answers


def read_stored(path: Path) -> Any:
    try:
        return read_tree(path)
    except Unreadable as error:
        path.unlink(missing_ok=True)
        raise InputError(
            f"{error}. That file was damaged, and is now removed. Run the same command again."
        ) from None
