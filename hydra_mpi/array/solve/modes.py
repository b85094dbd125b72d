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
from hydra_mpi.model.kernel import BaselineGeometry
from hydra_mpi.model.kernel import Envelope as Spectrum
from hydra_mpi.numerics import Real


class Modes(NamedTuple):
    #: The brightest that the EoR is. Fainter modes in time matter as it rises above the noise.
    bandpower: float = 0.0
    #: Whether a dish's Airy pattern gives the modes their variances, and not the Gaussian.
    sidelobes: bool = False
    #: Modes whose variance is under this share of the first's are left out, however bright.
    faintest: float = 0.0


def time_modes(group: Group, block: Block, exposure: Real, modes: Modes) -> Real:
    """Return (mode, kept) combinations of the basis whose coefficients have unit variance."""
    precision = time_precision(block.gaussian, len(group.freq_Hz))
    root = np.eye(len(precision))
    if modes.sidelobes and group.aperture is not None:
        geometry = group.geometry
        spectrum = _airy(tuple(geometry.uvw), geometry.latitude_rad, group.aperture)
        if spectrum is not None:
            segment = group.segments[block.segment]
            time_s = group.grid_s(segment)
            values, vectors = np.linalg.eigh(
                _square(coefficients(group, block, exposure) @ spectrum.factor(time_s))
            )
            root = vectors * np.sqrt(np.maximum(values, 0))
    precision = root.T @ precision @ root
    kept = leading_modes(precision, LEAST_WEIGHT, modes.bandpower)
    return root @ kept[:, : leading_modes(precision, modes.faintest).shape[1]]


def coefficients(group: Group, block: Block, exposure: Real) -> Real:
    """Return the (mode, step) weighted fit of the basis to a function on the group's grid."""
    segment = group.segments[block.segment]
    roots = np.sqrt(exposure)
    return (
        np.linalg.pinv(roots[:, None] * group.basis(segment, group.grid_s(segment)), 1e-4) * roots
    )


def _square(factor: Real) -> Real:
    return factor @ factor.T


@lru_cache(maxsize=1024)
def _airy(uvw: tuple[float, ...], latitude_rad: float, aperture: float) -> Spectrum | None:
    return BaselineGeometry(np.array(uvw), latitude_rad).airy_spectrum(aperture)
