"""The few functions of time that carry a time-correlated EoR."""

from dataclasses import dataclass

import numpy as np

from hydra_mpi.numerics import Complex, Index, Real


@dataclass(frozen=True)
class TimeSegment:
    """Consecutive times whose EoR is modelled as one, and apart from that of other times."""

    times: slice
    #: (time, rank) `U`: real, with orthogonal columns, and `U Uᵀ` the kernel's envelope.
    vectors: Real


@dataclass(frozen=True)
class TimeBasis:
    """The EoR in a segment is `phase ∘ T†(U Z)`, with `Z[i, k] ~ CN(0, P[k])`."""

    #: In order, covering every time.
    segments: tuple[TimeSegment, ...]
    #: Unit modulus. (time, 1) for one fringe rate, or (time, channel) for one per channel.
    phase: Complex

    @property
    def highest_rank(self) -> int:
        return max(segment.vectors.shape[1] for segment in self.segments)


def stacked_vectors(basis: TimeBasis | None, times: int) -> tuple[Real, Index]:
    """Return every segment's `U` as one (time, rank) array, and each one's first time and the end.

    Those of lower rank are padded with zeros. With no basis, each time is a segment.
    """
    if basis is None:
        return np.ones((times, 1)), np.arange(times + 1)
    vectors = np.zeros((times, max(one.vectors.shape[1] for one in basis.segments)))
    for one in basis.segments:
        vectors[one.times, : one.vectors.shape[1]] = one.vectors
    return vectors, np.array([*(one.times.start for one in basis.segments), times], np.intp)
