"""Times whose `|y|² w` is equal for every `b`, and so share their matrices."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from hydra_mpi.likelihood import stacks
from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Complex, Index, power

#: Weights that agree to this, relatively, count as equal.
TOLERANCE = 1e-12


@dataclass(frozen=True)
class Groups:
    #: (time,) the group of each time.
    of_time: Index
    #: (time,) the times, group after group.
    order: Index
    #: (group + 1,) where each group begins in `order`.
    starts: Index

    @classmethod
    def from_labels(cls, of_time: Index) -> "Groups":
        starts = np.concatenate([[0], np.cumsum(np.bincount(of_time))])
        return cls(of_time, np.argsort(of_time, kind="stable"), starts)

    @cached_property
    def leaders(self) -> Index:
        """(group,) one time of each group."""
        return self.order[self.starts[:-1]]

    @cached_property
    def sizes(self) -> Index:
        return np.diff(self.starts)

    @cached_property
    def _places(self) -> Index | None:
        return None if (np.diff(self.order) > 0).all() else np.argsort(self.order)

    def by_group(self, values: Complex) -> Complex:
        """Put the first axis, time, in `order`."""
        return values if self._places is None else values[self.order]

    def by_time(self, values: Complex) -> Complex:
        """Undo `by_group`."""
        return values if self._places is None else values[self._places]

    def multiply(self, stack: Complex, form: int, vectors: Complex) -> Complex:
        """Apply each group's matrix to the last axis of its times in (time, ..., element)."""
        if vectors.ndim == 2 and self._places is None:
            return stacks.multiply(stack, self.starts, form, np.ascontiguousarray(vectors))
        *leading, length = vectors.shape
        rows = np.ascontiguousarray(self.by_group(vectors)).reshape(prod(leading), length)
        product = stacks.multiply(stack, self.starts * prod(leading[1:]), form, rows)
        return self.by_time(product.reshape(*leading, product.shape[1]))


def find_groups(model: Model) -> Groups:
    """Group the times by their weights at one arbitrary `b`: what is equal there is everywhere."""
    modes, weights = model.systematics.modes, model.baseline.weights
    rng = np.random.default_rng(0)
    arbitrary = np.exp(2j * np.pi * rng.random(len(modes))) * rng.uniform(0.5, 1, len(modes))
    arbitrary /= 2 * len(modes) * np.abs(modes).max(axis=(1, 2), initial=1e-300)
    effective = power(1 + np.tensordot(arbitrary, modes, 1)) * weights
    # Sorting by a random sum brings equal rows together.
    order = np.argsort(effective @ rng.random(effective.shape[1]), kind="stable")
    leader = np.empty(len(order), np.intp)
    head = order[0]
    for time in order:
        if (np.abs(effective[time] - effective[head]) > TOLERANCE * effective[head]).any():
            head = time
        leader[time] = head
    return Groups.from_labels(np.unique(leader, return_inverse=True)[1])
