"""The modes in time that the second stage keeps of a group's basis."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.group import Group
from hydra_mpi.array.statistics import (
    DATA,
    LEAST_WEIGHT,
    Block,
    Statistics,
    leading_modes,
    time_precision,
)
from hydra_mpi.arrays import Real
from hydra_mpi.model.kernel import BaselineGeometry, Spectrum


class Modes(NamedTuple):
    #: The brightest that the EoR is. Fainter modes in time matter as it rises above the noise.
    bandpower: float = 0.0
    #: Whether a dish's Airy pattern gives the modes their variances, and not the Gaussian.
    sidelobes: bool = False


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
                _square(_coefficients(group, block, exposure) @ spectrum.factor(time_s))
            )
            root = vectors * np.sqrt(np.maximum(values, 0))
    return root @ leading_modes(root.T @ precision @ root, LEAST_WEIGHT, modes.bandpower)


def neighbour_covariance(
    group: Group, statistics: Statistics, segments: Sequence[tuple[Real, Real]]
) -> Real:
    """Return `Σ tr(W² R W′² Rᵀ)` over pairs of neighbouring segments, for each bin.

    Each segment comes as its (bin, kept, kept) `W` and its modes. `R` is the covariance of their
    coefficients, which the likelihood leaves out.
    """
    total = np.zeros(len(segments[0][0]))
    parts = []
    blocks = statistics.blocks[DATA]
    for block, exposure, (weights, modes) in zip(
        blocks, statistics.exposures, segments, strict=True
    ):
        segment = group.segments[block.segment]
        middle = (segment.first - group.segments[0].first) % group.cells_per_day + segment.cells / 2
        fit = np.linalg.pinv(modes) @ _coefficients(group, block, exposure)
        parts.append((weights, fit, middle * group.cell_s + group.grid_s(segment)))
    for (weights, fit, time_s), (next_weights, next_fit, next_time_s) in pairwise(parts):
        kernel = np.exp(-(((time_s[:, None] - next_time_s) / group.kernel.width_s) ** 2) / 2)
        total += 2 * np.sum((weights @ (fit @ kernel @ next_fit.T) @ next_weights) ** 2, (1, 2))
    return total


def _coefficients(group: Group, block: Block, exposure: Real) -> Real:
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
