"""What the fit leaves free on each baseline: foregrounds, and copies of the autocorrelations."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.numerics import Complex, Real

#: Modes whose prior variance is under this share of the noise's are left out.
FAINTEST = 1e-2
#: The templates and the foregrounds are fitted in turn. Each turn gains about the flagged share.
TURNS = 3


def delay_modes(channels: int, half_width: float, least: float) -> tuple[Real, Real]:
    """Return the eigenvalues over `least`, and (channel, mode) DPSS vectors, of unit power that is
    spread evenly over delays within `half_width` cycles per channel."""
    lag = np.arange(channels)[:, None] - np.arange(channels)
    values, vectors = np.linalg.eigh(np.sinc(2 * min(half_width, 0.5) * lag))
    return values[values > least][::-1], vectors[:, values > least][:, ::-1]


@dataclass(frozen=True)
class Smooth:
    """Foregrounds with a Gaussian prior that is flat within a window in delay."""

    #: (channel, mode) orthonormal.
    basis: Real
    #: (mode,) the prior's variance for a power of 1, and the power over the noise's.
    shape: Real
    brightness: float

    @cached_property
    def single(self) -> NDArray[np.float32]:
        return self.basis.astype(np.float32)

    @cached_property
    def whitening(self) -> NDArray[np.float32]:
        """(channel, channel) the inverse root of the covariance, for noise of unit variance."""
        shares = 1 - (1 + self.brightness * self.shape) ** -0.5
        return (np.eye(len(self.basis)) - self.basis * shares @ self.basis.T).astype(np.float32)

    def shares(self, ratios: NDArray[Any], root: bool = False) -> NDArray[np.float32]:
        """Return what the inverse covariance, or its root, takes from each mode: (mode, ratio).

        `ratios` are powers of the foregrounds over the noise.
        """
        left = 1 / (1 + np.multiply.outer(self.shape, ratios))
        return (1 - (np.sqrt(left) if root else left)).astype(np.float32)

    def fit(self, vis: Complex, weights: Real, templates: Real) -> tuple[Complex, Complex]:
        """Return the best (time, channel) foregrounds, and the templates times their spectra.

        `weights` are at most 1, and `templates` is (time, template).
        """
        heard = np.minimum(np.count_nonzero(weights, axis=0), 1.0)
        across_band, across_gaps = self._inverse(weights), self._inverse(heard[None])
        normal = _normal(weights.T, templates) + 1e-6 * np.eye(templates.shape[1])
        across_time = np.asarray(np.linalg.inv(normal), float)
        foreground = np.zeros(vis.shape, complex)
        for _ in range(TURNS):
            spectra = _solved(across_time, (weights * (vis - foreground)).T, templates).T
            if not heard.all():
                filled = _solved(across_gaps, spectra, self.basis) @ self.basis.T
                spectra = np.where(heard, spectra, filled)
            following = templates @ spectra
            amplitudes = _solved(across_band, weights * (vis - following), self.basis)
            foreground = amplitudes @ self.basis.T
        return foreground, following

    def _inverse(self, weights: Real) -> Real:
        """Return each row's inverse normal matrix. Many rows have the same flags."""
        known: dict[bytes, int] = {}
        alike = [known.setdefault(row.tobytes(), place) for place, row in enumerate(weights)]
        distinct, rows = np.unique(alike, return_inverse=True)
        prior = np.diag(1 / (self.brightness * self.shape))
        inverse = np.linalg.inv(_normal(weights[distinct], self.basis) + prior)
        return np.asarray(inverse if len(distinct) == 1 else inverse[rows], float)


@lru_cache(maxsize=512)
def smooth(channels: int, half_width: float, brightness: float) -> Smooth:
    """`brightness` is the foregrounds' power over the noise's."""
    values, vectors = delay_modes(channels, half_width, max(FAINTEST / brightness, 1e-13))
    return Smooth(np.ascontiguousarray(vectors), values, brightness)


def along_channels(matrix: NDArray[np.float32], values: NDArray[Any]) -> NDArray[np.complex64]:
    """Apply a real matrix to the first axis, in single precision."""
    flat = np.ascontiguousarray(values, np.complex64).reshape(len(values), -1).view(np.float32)
    return (matrix @ flat).view(np.complex64).reshape(len(matrix), *values.shape[1:])


def _normal(weights: Real, basis: Real) -> Real:
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    return (weights @ products).reshape(len(weights), basis.shape[1], -1)


def _solved(inverse: Real, weighted: Complex, basis: Real) -> Complex:
    projected = np.ascontiguousarray(weighted @ basis, complex)[..., None]
    return (inverse @ projected.view(float)).view(complex)[..., 0]
