"""Signs that the data are not what the model takes them for, added up over the members."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hydra_mpi.array.reduce.sums import Additive
from hydra_mpi.array.response.probe import Probe
from hydra_mpi.array.response.tracking import WIDTHS
from hydra_mpi.data.quality.scattered import CYCLES
from hydra_mpi.numerics import Real


@dataclass(frozen=True)
class Signs(Additive):
    """Each pair is a weighted sum and the sum of its weights, unless it says otherwise."""

    #: As `noise_against_nsamples` and `quiet_counts` give them.
    noise_slope: Real = field(default_factory=lambda: np.zeros(2))
    quiet: Real = field(default_factory=lambda: np.zeros((1 + len(CYCLES), 2)))
    #: What averaging would lose beyond what is corrected for, if it filled the cadence.
    unstated_averaging: Real = field(default_factory=lambda: np.zeros(2))
    #: The foregrounds' power under the kernel, over that of a sky which follows it.
    drifting: Real = field(default_factory=lambda: np.zeros(2))
    #: (width,) the weighted sum of `Pointing.matches`.
    matches: Real = field(default_factory=lambda: np.zeros(len(WIDTHS)))
    #: How many members are phased to a centre outside the beam, and the (2,) power of all
    #: members under the drifting kernel and under one that follows that centre.
    off_zenith: int = 0
    drifting_and_tracked: Real = field(default_factory=lambda: np.zeros(2))


def signs_of(probes: Sequence[Probe], weights: Real) -> Signs:
    total = Signs()
    for one, weight in zip(probes, weights, strict=True):
        _, drifting, tracked, matches = one.pointing
        total += Signs(
            noise_slope=one.noise_slope,
            quiet=one.quiet,
            unstated_averaging=weight * np.array([one.averaging_at_most - one.averaging, 1]),
            drifting=weight * np.array([drifting or 0, drifting is not None]),
            matches=np.zeros(len(WIDTHS)) if matches is None else weight * matches,
            off_zenith=int(one.pointing.is_off_zenith),
            drifting_and_tracked=np.array([0, 0] if tracked is None else [drifting, tracked]),
        )
    return total
