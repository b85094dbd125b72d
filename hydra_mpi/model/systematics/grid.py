"""The axes that modes are laid on."""

from dataclasses import dataclass

import numpy as np

from hydra_mpi.data.baseline import Layout
from hydra_mpi.numerics import Complex, Real

#: Times this near to a regular grid, in steps, are taken to lie on it.
JITTER = 0.01


@dataclass(frozen=True)
class Axis:
    """Samples of time or frequency. The conjugate variable is counted in FFT bins."""

    #: (sample,) in steps from the first. Whole numbers on a regular grid.
    position: Real
    #: Steps from the first sample to the last, inclusive: gaps count.
    length: int
    #: The size of a bin, in mHz of fringe rate or ns of delay.
    bin: float

    @property
    def nyquist(self) -> float:
        return self.bin * self.length / 2

    @property
    def centred(self) -> Real:
        """(sample,) from about -1/2 to 1/2."""
        return (self.position - self.position[-1] / 2) / self.length

    def tone(self, bins: float | Real) -> Complex:
        """(..., sample) of unit modulus, with phase 0 at the first sample."""
        turns = np.multiply.outer(bins, self.position) % self.length / self.length
        return np.exp(2j * np.pi * turns)


def channel_axis(layout: Layout) -> Axis:
    count = len(layout.freq_Hz)
    return Axis(np.arange(count, dtype=float), count, 1e9 / (count * layout.channel_spacing_Hz))


def time_axis(layout: Layout) -> Axis:
    """Lay the times on a grid, so that the round-off of Julian dates does not reach the modes."""
    elapsed = layout.time_s - layout.time_s[0]
    if len(elapsed) == 1:
        return Axis(np.zeros(1), 1, 1.0)
    gaps = np.diff(elapsed)
    cadence = np.sort(gaps)[(len(gaps) - 1) // 2]
    # The mean of the single steps has far less round-off than any one, which a long gap magnifies.
    cadence = gaps[np.abs(gaps / cadence - 1) < 0.25].mean()
    position = np.concatenate([[0.0], np.cumsum(np.maximum(1, np.rint(gaps / cadence)))])
    step = elapsed[-1] / position[-1]
    length = int(position[-1]) + 1
    if np.abs(elapsed / step - position).max() > JITTER:
        position = elapsed / step
    return Axis(position, length, float(1e3 / (length * step)))
