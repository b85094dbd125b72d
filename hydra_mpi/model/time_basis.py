"""The few functions of time that carry a time-correlated EoR."""

from dataclasses import dataclass

from hydra_mpi.arrays import Complex, Real


@dataclass(frozen=True)
class Segment:
    """Consecutive times whose EoR is modelled as one, and apart from that of other times."""

    times: slice
    #: (time, rank) `U`: real, with orthogonal columns, and `U Uᵀ` the kernel's envelope.
    vectors: Real


@dataclass(frozen=True)
class TimeBasis:
    """The EoR in a segment is `phase ∘ T†(U Z)`, with `Z[i, k] ~ CN(0, P[k])`."""

    #: In order, covering every time.
    segments: tuple[Segment, ...]
    #: Unit modulus. (time, 1) for one fringe rate, or (time, channel) for one per channel.
    phase: Complex

    @property
    def highest_rank(self) -> int:
        return max(segment.vectors.shape[1] for segment in self.segments)
