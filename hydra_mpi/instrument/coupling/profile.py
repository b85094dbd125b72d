"""The fitted coupling against distance, direction and delay."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal.windows import hann

from hydra_mpi.instrument.coupling.fit import FitState
from hydra_mpi.instrument.coupling.job import FitJob
from hydra_mpi.instrument.coupling.network import Single
from hydra_mpi.numerics import Arrays, Real, power

#: The profile in delay has this many points, from half a tail early to half a tail late.
DELAYS = 81


class Profile(NamedTuple):
    """Each row is one baseline vector, in one direction, of one fit."""

    #: (row, 2) east and north, from the antenna that receives to the one that radiates.
    vector_m: Real
    #: (row,) the rms of `X` over the band and over the pairs, and their number.
    amplitude: Real
    pairs: Real
    #: (delay,) beyond the light-travel time, and the rms there of the nearest pairs' `X`.
    delay_ns: Real
    by_delay: Real

    def named(self) -> Arrays:
        """Return the arrays under the names that a spectrum stores them by."""
        return {f"coupling/{name}": np.array(values) for name, values in self._asdict().items()}

    @classmethod
    def among(cls, arrays: Mapping[str, Real]) -> "Profile | None":
        names = [f"coupling/{name}" for name in cls._fields]
        return cls(*(arrays[name] for name in names)) if names[0] in arrays else None

    @classmethod
    def joined(cls, profiles: Sequence["Profile"]) -> "Profile":
        vectors_m, amplitudes, pairs, delays_ns, by_delay = zip(*profiles, strict=True)
        rows = map(np.concatenate, (vectors_m, amplitudes, pairs))
        return cls._make([*rows, delays_ns[0], np.sqrt(np.mean(np.square(by_delay), axis=0))])


def measure_profile(job: FitJob, state: FitState) -> Profile:
    """Describe the coupling between feeds of one polarisation."""
    network, response = job.network, job.response.signed(state.sign)
    rows: list[list[float]] = []
    nearest: list[Single] = []
    for group in network.groups:
        for way in (1, -1):
            into, out_of = network.pairs[group.rows, ::way].T
            fitted = (response.falloff[into, out_of] > 0) & network.live[out_of]
            if fitted.any() and network.pols[into[0]] == network.pols[out_of[0]]:
                spectra = response.basis @ state.amplitudes[:, into[fitted], out_of[fitted]]
                vector_m = network.positions_m[out_of[0]] - network.positions_m[into[0]]
                rows.append([*vector_m[:2], np.sqrt(power(spectra).mean()), fitted.sum()])
                if response.falloff[into, out_of].max() > 0.9 or not nearest:
                    nearest.append(spectra)
    table, taper = np.array(rows, float), hann(len(network.freq_Hz) + 2)[1:-1]
    delay_ns = job.tail_ns * np.linspace(-0.5, 1.5, DELAYS)
    transform = np.exp(-2e-9j * np.pi * state.sign * np.outer(delay_ns, network.freq_Hz)) * taper
    by_delay = np.sqrt(power(transform @ np.hstack(nearest)).mean(axis=1)) / taper.sum()
    return Profile(table[:, :2], table[:, 2], table[:, 3], delay_ns, by_delay)
