"""The coupling matrix as a sum of modes: for each pair, a tail after the light-travel time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.instrument.coupling.network import Network, Single
from hydra_mpi.instrument.coupling.smooth import delay_modes
from hydra_mpi.numerics import Real

#: A response may begin this early, as errors in the antennas' calibrated delays make it seem to.
LEAD_NS = 25.0
#: Modes are kept down to this share of the power, below what any night can measure.
FAINTEST_MODE = 1e-7


@dataclass(frozen=True)
class Response:
    """`X_ik(ν) = exp(±2πi ν |b_ik| / c) Σ_m B_m(ν) x_ikm`, from feed `k` into feed `i`."""

    freq_Hz: Real
    #: (feed, feed)
    distance_m: Real
    #: (feed, feed) how the prior's rms falls: 1 for the nearest, and 0 where nothing is fitted.
    falloff: Real
    #: (channel, mode) `B`. Amplitudes of unit variance give `X` unit variance.
    basis: Single
    #: -1 if a later arrival has a negative delay in these data.
    sign: int = 1

    @classmethod
    def of(cls, network: Network, tail_ns: float) -> Self:
        freq_Hz, distance_m = network.freq_Hz, network.distance_m
        half_width = 0.5e-9 * (tail_ns + LEAD_NS) * (freq_Hz[1] - freq_Hz[0])
        values, vectors = delay_modes(len(freq_Hz), half_width, FAINTEST_MODE * len(freq_Hz))
        middle = np.exp(1e-9j * np.pi * (tail_ns - LEAD_NS) * (freq_Hz - freq_Hz.mean()))
        apart_m = np.where(distance_m > 0, distance_m, np.inf)
        falloff = apart_m.min() / apart_m * network.live[:, None]
        basis = middle[:, None] * vectors * np.sqrt(values)
        return cls(freq_Hz, distance_m, falloff, basis.astype(np.complex64))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the amplitudes `x`: (mode, feed, feed)."""
        return self.basis.shape[1], *self.falloff.shape

    def signed(self, sign: int) -> "Response":
        return self if sign == self.sign else self._mirrored

    @cached_property
    def _mirrored(self) -> "Response":
        return replace(self, basis=self.basis.conj(), sign=-self.sign)

    @cached_property
    def travel(self) -> Single:
        """(channel, feed, feed)"""
        radians = self.sign * 2 * np.pi * self.distance_m / speed_of_light
        return np.array([np.exp(1j * radians * each).astype(np.complex64) for each in self.freq_Hz])

    def matrix(self, amplitudes: Single) -> Single:
        """Return the (channel, feed, feed) `X`."""
        return self.travel * np.tensordot(self.basis, amplitudes.astype(np.complex64), 1)

    def adjoint(self, matrix: Single) -> Single:
        return np.tensordot(self.basis.conj().T, self.travel.conj() * matrix, 1)

    def unmixing(self, amplitudes: Single) -> Single:
        """Return the (channel, feed, feed) `(I + X)⁻¹`."""
        mixing = self.matrix(amplitudes) + np.eye(len(self.falloff), dtype=np.float32)
        return np.linalg.inv(mixing).astype(np.complex64)

    def size(self, amplitudes: Single) -> float:
        """Return the rms of `X` at the shortest spacing, if it falls as `falloff` does."""
        powers = np.mean(np.abs(self.basis) ** 2, axis=0) @ np.sum(np.abs(amplitudes) ** 2, (1, 2))
        return float(np.sqrt(powers / np.sum(self.falloff**2)))
