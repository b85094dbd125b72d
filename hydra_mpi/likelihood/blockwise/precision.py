"""Parts of the data's precision on `Z`. The whole matrix is never formed.

At one time it is a circulant in delay, from the weights, less a few outer products, from the
foregrounds. A segment sums those with `U_t U_tᵀ`. Under `independent` each time is a segment.
"""

from itertools import pairwise, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from hydra_mpi.likelihood.blockwise.foregrounds import SharedWhitened
from hydra_mpi.likelihood.eor import JITTER
from hydra_mpi.model.model import Model
from hydra_mpi.model.time_basis import stacked_vectors
from hydra_mpi.numerics import Complex, Real, to_channel


class DelayPrecision:
    def __init__(self, model: Model, effective: Real, whitened: SharedWhitened) -> None:
        self._effective, self._whitened, basis = effective, whitened, model.time_basis
        self._phase = basis.phase if basis else np.ones((len(effective), 1))
        self._vectors, starts = stacked_vectors(basis, len(effective))
        self.rank = self._vectors.shape[1]
        self.segments = list(starmap(slice, pairwise(starts)))
        channels = effective.shape[1]
        by_channel = np.array([self._summed(one, effective[one]) for one in self.segments])
        lags = (channels - 1 - np.arange(2 * channels - 1)) % channels
        #: (segment, rank, lag, rank) the precision given the foregrounds. Its element for the
        #: delays `k` and `l` is at the lag `l − k + channels − 1`.
        self.toeplitz = np.ascontiguousarray(
            fft.fft(by_channel, axis=1, norm="forward")[:, lags].swapaxes(1, 2)
        )
        #: (segment, rank, rank) the same for one delay.
        self.diagonal = by_channel.mean(axis=1)

    def given_foregrounds(self, offsets: tuple[int, ...]) -> Complex:
        """Return the (segment, element, element) precision of delays that are so far apart."""
        lags = self._effective.shape[1] - 1 - np.subtract.outer(offsets, offsets)
        size = len(offsets) * self.rank
        return self.toeplitz[:, :, lags].swapaxes(1, 2).reshape(-1, size, size)

    def without_foregrounds(self, times: slice, spectra: Complex) -> Complex:
        """Return a segment's precision along (spectrum, delay) rows, with `a` integrated out."""
        fields, effective = to_channel(spectra), self._effective[times]
        stopped = self._whitened.basis_at(times) * (effective * self._phase[times].conj())[:, None]
        roots = (stopped @ fields.conj().T).mT
        raised = effective + JITTER * effective.max(axis=1, keepdims=True)
        per_time = (fields.conj() * raised[:, None]) @ fields.T - roots @ roots.conj().mT
        size = len(spectra) * self.rank
        return self._summed(times, per_time).swapaxes(1, 2).reshape(size, size)

    def _summed(self, times: slice, per_time: NDArray[Any]) -> NDArray[Any]:
        """Return `Σ_t per_time[t] ⊗ U_t U_tᵀ`, with the two axes of the rank last."""
        vectors = self._vectors[times]
        return np.tensordot(per_time, vectors[:, :, None] * vectors[:, None], (0, 0))
