"""The modes in time that the second stage keeps of a group's basis."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.solve.statistics import (
    LEAST_WEIGHT,
    Block,
    leading_modes,
    time_precision,
)
from hydra_mpi.model.kernel import BaselineGeometry, Envelope, gaussian_spectrum
from hydra_mpi.numerics import Real


class Modes(NamedTuple):
    #: The brightest that the EoR is. Fainter modes in time matter as it rises above the noise.
    bandpower: float = 0.0
    #: Whether a dish's Airy pattern gives the modes their variances, and not the Gaussian.
    sidelobes: bool = False
    #: Modes whose variance is under this share of the first's are left out, however bright.
    faintest: float = 0.0
    #: The beam is this many times as wide as stated, and the EoR stays correlated as much longer.
    stretch: float = 1.0


def time_modes(group: Group, block: Block, exposure: Real, modes: Modes) -> Real:
    """Return (mode, kept) combinations of the basis whose coefficients have unit variance."""
    precision = time_precision(block.gaussian, len(group.freq_Hz))
    root = _kernel_root(group, block, exposure, modes._replace(stretch=1.0))
    stated = root.T @ precision @ root
    kept = leading_modes(stated, LEAST_WEIGHT, modes.bandpower)
    kept = root @ kept[:, : leading_modes(stated, modes.faintest).shape[1]]
    if modes.stretch == 1:
        return kept
    # The modes stay, and only their variances change, so that likelihoods can be compared.
    fit = np.linalg.pinv(kept.T @ precision @ kept, hermitian=True) @ kept.T @ precision
    return kept @ _root(fit @ _kernel_root(group, block, exposure, modes))


def _kernel_root(group: Group, block: Block, exposure: Real, modes: Modes) -> Real:
    """Return a (mode, mode) root of the covariance of the basis's coefficients."""
    segment, spectrum = group.segments[block.segment], None
    if modes.sidelobes and group.aperture is not None:
        geometry = group.geometry
        spectrum = _airy(tuple(geometry.uvw), geometry.latitude_rad, group.aperture / modes.stretch)
    if spectrum is None and modes.stretch != 1:
        width_s = modes.stretch * group.kernel.width_s
        spectrum = gaussian_spectrum(width_s, segment.cells * group.cell_s)
    if spectrum is None:
        return np.eye(len(block.gaussian.precision) // len(group.freq_Hz))
    return _root(coefficients(group, block, exposure) @ spectrum.factor(group.grid_s(segment)))


def coefficients(group: Group, block: Block, exposure: Real) -> Real:
    """Return the (mode, step) weighted fit of the basis to a function on the group's grid."""
    segment = group.segments[block.segment]
    roots = np.sqrt(exposure)
    return (
        np.linalg.pinv(roots[:, None] * group.basis(segment, group.grid_s(segment)), 1e-4) * roots
    )


def _root(factor: Real) -> Real:
    values, vectors = np.linalg.eigh(factor @ factor.T)
    return vectors * np.sqrt(np.maximum(values, 0))


@lru_cache(maxsize=1024)
def _airy(uvw: tuple[float, ...], latitude_rad: float, aperture: float) -> Envelope | None:
    return BaselineGeometry(np.array(uvw), latitude_rad).airy_spectrum(aperture)
