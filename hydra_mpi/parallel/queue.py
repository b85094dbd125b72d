"""Which rank gets which task."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")


class Queue(Generic[T]):
    """Groups of tasks, in order. A group stays with one rank unless another would sit idle.

    No operation takes longer with more tasks or more ranks.
    """

    def __init__(self, groups: Iterable[Iterable[T]] = ()) -> None:
        self._groups = deque(group for group in map(list, groups) if group)
        self._claimed: dict[int, deque[T]] = {}
        self._count = sum(map(len, self._groups))

    def __len__(self) -> int:
        return self._count

    def add(self, task: T, rank: int) -> None:
        """Add a task that `rank` is best placed to run."""
        self._claimed.setdefault(rank, deque()).append(task)
        self._count += 1

    def take(self, rank: int) -> T:
        """Remove a task for `rank`: its own, else a new group's, else another rank's."""
        if rank not in self._claimed and self._groups:
            self._claimed[rank] = deque(self._groups.popleft())
        owner = rank if rank in self._claimed else next(reversed(self._claimed))
        tasks = self._claimed[owner]
        task = tasks.popleft() if owner == rank else tasks.pop()
        if not tasks:
            del self._claimed[owner]
        self._count -= 1
        return task

    def deal(self, idle: dict[int, None]) -> Iterator[tuple[int, T]]:
        """Give one task to each idle rank while they last, removing it from `idle`."""
        for rank in idle.keys() & self._claimed.keys():
            del idle[rank]
            yield rank, self.take(rank)
        while idle and self._count:
            rank, _ = idle.popitem()
            yield rank, self.take(rank)
