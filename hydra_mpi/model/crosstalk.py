"""Cross-talk: a signal that is added to the visibilities, and that the gain does not multiply."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from hydra_mpi.numerics import Arrays, Complex, Index, Mask, Real, power, to_delay

#: Cross-talk can mimic the EoR at a delay with more than this share of its power in their span.
SHARED = 0.25


@dataclass(frozen=True)
class Crosstalk:
    """`X c`, with `c ~ CN(0, I)`, and `X_m = Σ_p mixing[m, p] · in_time[p] ⊗ in_channel[p]`.

    On a long track `X` is large, so it is used in these factors.
    """

    #: (product, time)
    in_time: Complex
    #: (product, channel)
    in_channel: Complex
    #: (mode, product), which holds each mode's prior standard deviation too.
    mixing: Complex

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self | None:
        """Return the cross-talk of a record, if it has any."""
        if "crosstalk_mixing" not in arrays:
            return None
        return cls(*(arrays[f"crosstalk_{part.name}"] for part in fields(cls)))

    def to_arrays(self) -> Arrays:
        return {f"crosstalk_{part.name}": getattr(self, part.name) for part in fields(self)}

    @property
    def count(self) -> int:
        return len(self.mixing)

    @property
    def modes(self) -> Complex:
        """(mode, time, channel) `X`."""
        return self.field(np.eye(self.count, dtype=complex))

    def field(self, amplitudes: Complex) -> Complex:
        """Return the (..., time, channel) `X c` of (..., mode) amplitudes."""
        return (self.in_time.T * (amplitudes @ self.mixing)[..., None, :]) @ self.in_channel

    def scatter(self, draws: Complex) -> Real:
        """Return the (time, channel) standard deviation of `X c` over (draw, mode) amplitudes."""
        root = np.linalg.qr(draws - draws.mean(axis=0), mode="r")
        squares = sum(power(self.field(row)) for row in np.asarray(root))
        return np.sqrt(squares / (len(draws) - 1 or np.nan))

    def project(self, columns: Complex) -> Complex:
        """Return `X†` times (time, column, channel) fields, as (mode, column)."""
        by_time = columns.reshape(-1, columns.shape[2]) @ self.in_channel.conj().T
        by_time = by_time.reshape(*columns.shape[:2], -1)
        return self.mixing.conj() @ np.einsum("pt,tcp->pc", self.in_time.conj(), by_time)

    @cached_property
    def spectra(self) -> Complex:
        """(vector, channel) orthonormal rows that span every mode's spectrum."""
        _, singular, spectra = np.linalg.svd(self.in_channel, full_matrices=False)
        return spectra[singular > 1e-6 * singular[0]]

    @cached_property
    def delay_share(self) -> Real:
        """(delay,) the share of each Fourier mode that lies in that span."""
        return power(to_delay(self.spectra)).sum(axis=0)

    def block(self, bins: Index) -> Mask:
        """Return the delays of those (delay,) bins in which cross-talk can mimic the EoR."""
        return np.isin(bins, bins[self.delay_share >= min(SHARED, self.delay_share.max())])
