"""Where the excess power lies: by antenna and night, and by antenna and delay."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.response.excess import Compared
from hydra_mpi.numerics import Arrays, Index, Real


class ExcessMap(NamedTuple):
    """The share of the weight that is lost in a member's best mode in time. NaN has no data."""

    antennas: Index
    nights: Index
    #: (delay,) ascending. Each antenna is taken as the first of its baselines' two.
    delay_ns: Real
    #: (antenna, night) and (antenna, delay), each averaged over the antenna's baselines.
    by_night: Real
    by_delay: Real

    def named(self) -> Arrays:
        """Return the arrays under the names that a spectrum stores them by."""
        return {f"excess/{name}": np.array(values) for name, values in self._asdict().items()}

    @classmethod
    def among(cls, arrays: Mapping[str, np.ndarray]) -> "ExcessMap | None":
        names = [f"excess/{name}" for name in cls._fields]
        return cls(*(arrays[name] for name in names)) if names[0] in arrays else None


def map_excess(groups: Sequence[Compared], excess: Mapping[str, Real], freq_Hz: Real) -> ExcessMap:
    members = [one for group in groups for one in group.members]
    weights = np.concatenate([group.disagreement.weights.max(axis=1) for group in groups])
    antennas, ends = np.unique([one.antennas for one in members], return_inverse=True)
    nights, night_of = np.unique([one.night for one in members], return_inverse=True)
    channels = len(freq_Hz)
    counts, by_night = np.zeros((2, len(antennas), len(nights)))
    by_delay = np.zeros((len(antennas), channels))
    for one, weight, pair, night in zip(
        members, weights, ends.reshape(-1, 2), night_of, strict=True
    ):
        counts[pair, night] += 1
        if one.name in excess:
            lost = 1 - 1 / (1 + weight * excess[one.name])
            by_night[pair, night] += lost.mean()
            by_delay[pair] += [lost, lost[-np.arange(channels)]]
    delay_ns = 1e9 * np.fft.fftfreq(channels, np.ptp(freq_Hz) / (channels - 1))
    return ExcessMap(
        antennas=antennas,
        nights=nights,
        delay_ns=np.fft.fftshift(delay_ns),
        by_night=by_night / np.where(counts > 0, counts, np.nan),
        by_delay=np.fft.fftshift(by_delay, axes=1) / counts.sum(axis=1, keepdims=True),
    )
