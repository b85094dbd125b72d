"""All that is kept of some members of a group. Sums add, and do not depend on bins or priors."""

from dataclasses import dataclass, field, fields, replace
from typing import Self

from hydra_mpi.notices import Notice
from hydra_mpi.numerics import Complex, Real


class Additive:
    """A dataclass whose sum is the sum of each field. Tuples are joined."""

    def __add__(self, other: Self) -> Self:
        names = [each.name for each in fields(self)]  # type: ignore[arg-type]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class Gaussian(Additive):
    """The likelihood of the EoR's coefficients in a segment, `exp(2 Re h†Z − Z†KZ)`."""

    #: (mode × channel, mode × channel) `K`. It is real where it can be.
    precision: Complex
    #: (mode × channel,) `h`.
    information: Complex
    #: The part of `K`, as the covariance of `h`, that is the members' excess power and not noise.
    excess: Complex | float = 0.0


@dataclass(frozen=True)
class SegmentSums(Additive):
    #: Of alternate times, for the null test.
    even: Gaussian
    odd: Gaussian
    #: (step,) the weight of a channel, summed over the times in each step of the group's grid.
    exposure: Real
    #: (mode,) `h` of the foregrounds at zero delay.
    foreground: Complex
    #: As in `Gaussian`, for the sum of the halves. It cancels from their difference.
    excess: Complex | float = 0.0

    @property
    def whole(self) -> Gaussian:
        return replace(self.even + self.odd, excess=self.excess)


@dataclass(frozen=True)
class NoiseSums(Additive):
    """What the modes in time that hold only noise have shown."""

    #: (channel, channel) the weighted residuals' summed outer products, and their mean were the
    #: noise white.
    measured: Complex
    expected: Complex
    #: `Σ_t (tr K_t)²` over those modes, which gives their effective number.
    squares: float
    #: `Σ w` over the times that gave no measurement.
    unmeasured: float

    def scaled(self, factor: float) -> "NoiseSums":
        """Return those of the same noise under weights that are `factor` times as large."""
        linear = self.measured * factor, self.expected * factor
        return NoiseSums(*linear, self.squares * factor**2, self.unmeasured * factor)


@dataclass(frozen=True)
class MemberPower:
    """A member's own power, by which to find those that make a test fail."""

    name: str
    #: (lag,) of `h h†`, of the same with the odd times negated, and of `K`.
    power: Real
    alternating: Real
    noise: Real
    #: One over the effective number of its modes in time.
    concentration: float


@dataclass
class Sums:
    #: One for each of the group's segments, or None where these members have no data.
    segments: tuple[SegmentSums | None, ...]
    noise: NoiseSums
    #: `Σ w`, and the (lag,) of `Σ_t K_t`, which is what the foregrounds leave of it.
    weight: float
    visible: Real
    members: tuple[MemberPower, ...]
    notices: tuple[Notice, ...]
    #: The `parts` of the members' `Taken`.
    taken: dict[str, Complex] = field(default_factory=dict)

    def __iadd__(self, other: "Sums") -> Self:
        segments = list(self.segments)
        self.segments = ()  # So that each old segment is freed as its sum is made.
        for place, theirs in enumerate(other.segments):
            ours = segments[place]
            segments[place] = ours + theirs if ours and theirs else ours or theirs
        self.segments = tuple(segments)
        self.noise += other.noise
        self.weight += other.weight
        self.visible = self.visible + other.visible
        self.members += other.members
        added = {kind: self.taken.get(kind, 0) + part for kind, part in other.taken.items()}
        self.taken = self.taken | added
        self.notices += other.notices
        return self
