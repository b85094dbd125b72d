"""Everything that a chain conditions on."""

from dataclasses import dataclass, field

import numpy as np

from hydra_mpi.data.baseline import Baseline
from hydra_mpi.model.crosstalk import Crosstalk
from hydra_mpi.model.facts import Facts
from hydra_mpi.model.kernel import Kernel
from hydra_mpi.model.time_basis import TimeBasis
from hydra_mpi.notices import Notice
from hydra_mpi.numerics import Arrays, Complex, Index, Mask, Real

#: The band powers' default bounds: this times the noise variance, and that times the data's power.
LOW_FACTOR, HIGH_FACTOR = 1e-6, 1e4


@dataclass(frozen=True)
class Foregrounds:
    """`f_t = G a_t`."""

    #: (channel, mode) `G`.
    basis: Complex
    #: (mode, mode) `F⁻¹`, or None for a flat prior.
    precision: Complex | None = None
    #: The flat prior is flat in the foreground as seen through the gain: `p(a | b) ∝ det N(b)`.
    flat_as_seen: bool = False


@dataclass(frozen=True)
class Systematics:
    """`y = 1 + Σ b_m h_m`, with `b ~ CN(0, prior_std² I)`."""

    #: (mode, time, channel) `h`. There may be no modes.
    modes: Complex
    prior_std: float


@dataclass(frozen=True)
class BandpowerPrior:
    """Hard bounds and a shape for each delay, ascending."""

    low: Real
    high: Real
    log_uniform: Mask
    #: The bin of each delay, from 0. A bin has one band power, and one prior for all its delays.
    #: None if every delay has its own.
    bins: Index | None = None

    @property
    def bin_of_delay(self) -> Index:
        return np.arange(len(self.low)) if self.bins is None else self.bins

    @property
    def first_delays(self) -> Index:
        """(bin,) one delay of each bin."""
        return np.unique(self.bin_of_delay, return_index=True)[1]

    @property
    def bin_sizes(self) -> Index:
        """(bin,) how many delays each holds."""
        return np.bincount(self.bin_of_delay)

    def sum_by_bin(self, values: Real) -> Real:
        """Return the (bin,) sums of (delay,) values."""
        return np.bincount(self.bin_of_delay, values).astype(float)


@dataclass(frozen=True)
class Fixed:
    """Values that the user holds fixed."""

    bandpower: Real | None = None
    systematics: Complex | None = None
    eor: Complex | None = None
    foreground: Complex | None = None


@dataclass(frozen=True)
class Blocks:
    """How the `blocks` solver divides the work. This changes the draws, and not the posterior."""

    #: (delay,) whole bins near the foregrounds, which are drawn as one block.
    coupled: Mask
    #: (mode,) the reference `b`, for which the matrices are built.
    systematics: Complex
    #: The block integrates out some spectra of the other delays, in this many functions of time:
    functions: int
    #: this many tails of the foreground modes,
    tails: int
    #: and these (segment, channel) channels of little weight.
    channels: Index


@dataclass(frozen=True)
class Record:
    """What is kept of a baseline and its model, once, beside the chains."""

    arrays: Arrays = field(default_factory=dict)
    facts: Facts = field(default_factory=Facts)
    notices: tuple[Notice, ...] = ()

    def __or__(self, other: "Record") -> "Record":
        return Record(
            self.arrays | other.arrays, self.facts | other.facts, self.notices + other.notices
        )


@dataclass(frozen=True)
class Model:
    """`d = y ∘ (e + f) + X c + n` for one baseline."""

    #: With zero weight at the times that are not `informative`.
    baseline: Baseline
    #: (time,) whether the data there constrain the foregrounds and leave something over.
    informative: Mask
    foregrounds: Foregrounds
    systematics: Systematics
    bandpower_prior: BandpowerPrior
    #: None if every time is an independent sample of the EoR.
    time_basis: TimeBasis | None = None
    fixed: Fixed = Fixed()
    record: Record = Record()
    #: What the time basis was made from.
    kernel: Kernel | None = None
    crosstalk: Crosstalk | None = None
    #: None for the dense solver.
    blocks: Blocks | None = None
