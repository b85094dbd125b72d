"""Times whose `|y|² w` is equal for every `b`, and so share their matrices."""

from dataclasses import dataclass

import numpy as np

from hydra_mpi.arrays import Complex, Index, power
from hydra_mpi.model.model import Model
from hydra_mpi.sampler.linear import stacks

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

    @property
    def leaders(self) -> Index:
        """(group,) one time of each group."""
        return self.order[self.starts[:-1]]

    def multiply(self, stack: Complex, form: int, vectors: Complex) -> Complex:
        """Apply each group's matrix to the last axis of its times in (time, ..., element)."""
        per_time = int(np.prod(vectors.shape[1:-1]))
        rows = np.take(vectors, self.order, axis=0).reshape(len(vectors) * per_time, -1)
        product = stacks.multiply(stack, self.starts * per_time, form, rows)
        out = np.empty((*vectors.shape[:-1], product.shape[1]), complex)
        out[self.order] = product.reshape(out.shape)
        return out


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
