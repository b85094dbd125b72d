"""What a member's sums must allow for, as found by comparing it with the others."""

from dataclasses import dataclass, field

import numpy as np

from hydra_mpi.array.reduce.prepare import Choices
from hydra_mpi.array.response.windows import Windows, in_windows
from hydra_mpi.data.index.rows import digest
from hydra_mpi.numerics import Complex, Real


@dataclass(frozen=True)
class Correction:
    windows: Windows
    #: (window,) the member's response to the sky, when it points as its group does.
    gains: Complex
    choices: Choices = field(default_factory=Choices)
    #: (delay,) in FFT order, the band powers of a signal that the member alone has, if any.
    excess: Real | None = None

    @property
    def digest(self) -> str:
        """Stored sums hold while this is the same."""
        chosen = [np.array(-1 if each is None else each, ndmin=1) for each in self.choices]
        chosen += [] if self.excess is None else [self.excess]
        # A night at other LSTs adds windows, which do not concern a member that has no gains.
        if (self.gains == 1).all():
            return digest(*chosen).hex()
        return digest(self.gains, np.array([each.first for each in self.windows]), *chosen).hex()

    def gain(self, lst_rad: Real) -> Complex:
        """Return the (time,) response."""
        gain = np.ones(len(lst_rad), complex)
        for (rows, _), value in zip(in_windows(lst_rad, self.windows), self.gains, strict=True):
            gain[rows] = value
        return gain
