"""The arrays that the config adds to a baseline: flags, simulated noise and noise variances."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.arrays import Complex, Mask, Real
from hydra_mpi.config.inputs import DataSettings, NoiseSettings
from hydra_mpi.data.baseline import Key, Layout
from hydra_mpi.data.formats.npy import expand, is_template, load_npy, open_npy
from hydra_mpi.errors import InputError

#: Correlations between channels up to this are round-off.
DIAGONAL_TOLERANCE = 1e-8
#: The survey reads the arrays of this many baselines, and of the rest only the headers.
READ_IN_SURVEY = 16


class Extras(NamedTuple):
    flags: Mask | None = None
    added: Complex | None = None
    #: At `nsamples = 1`: a number, or (channel,).
    variance: float | Real | None = None


def _paths(data: DataSettings, noise: NoiseSettings) -> dict[str, Path]:
    """Return the files that are set, by config key."""
    paths = {
        "data.flags": data.flags,
        "noise.covariance": noise.covariance,
        "noise.added": noise.added,
        "noise.added_nsamples": noise.added_nsamples,
    }
    return {name: path for name, path in paths.items() if path is not None}


def check_extras(
    keys: list[Key], layout_of: Callable[[Key], Layout], data: DataSettings, noise: NoiseSettings
) -> None:
    for key in keys[:READ_IN_SURVEY]:
        load_extras(layout_of(key), data, noise)
    for name, path in _paths(data, noise).items():
        for key in keys[READ_IN_SURVEY:] if is_template(path) else ():
            open_npy(path, name, key)


def load_extras(layout: Layout, data: DataSettings, noise: NoiseSettings) -> Extras:
    paths = _paths(data, noise)

    def refuse(name: str, cause: str) -> InputError:
        return InputError(f"`{name}`: {expand(paths[name], layout.key)} {cause}")

    def load(name: str, shapes: Sequence[tuple[int, ...]] = (layout.shape,)) -> Any:
        array = load_npy(paths[name], name, layout.key) if name in paths else None
        if array is not None and array.shape not in shapes:
            raise refuse(
                name,
                f"has shape {array.shape}, but the selected data of baseline {layout.key} need "
                f"{' or '.join(map(str, shapes))}. Save it for the same times and channels.",
            )
        return array

    flags, added, count = load("data.flags"), load("noise.added"), load("noise.added_nsamples")
    if flags is not None and not np.isin(flags, (0, 1)).all():
        raise refuse("data.flags", "is not boolean. Save True where flagged, and False elsewhere.")
    if count is not None:  # Noise of no samples is infinite, and so gets flagged.
        added = np.where(
            count.real > 0, added / np.sqrt(np.where(count.real > 0, count, 1)), np.inf
        )

    channels = layout.shape[1]
    covariance = load("noise.covariance", [(channels, channels), (channels,)])
    variance = noise.variance
    if covariance is not None:
        if cause := _fault_of(covariance):
            raise refuse("noise.covariance", cause)
        variance = (covariance.diagonal() if covariance.ndim == 2 else covariance).real.astype(
            float
        )
    return Extras(None if flags is None else flags.astype(bool), added, variance)


def _fault_of(covariance: NDArray[Any]) -> str | None:
    variance = covariance.diagonal() if covariance.ndim == 2 else covariance
    if (variance.real <= 0).any() or (np.abs(variance.imag) > 1e-6 * variance.real).any():
        return "has variances that are not real and positive. Flag channels that have none."
    if covariance.ndim == 2:
        correlation = np.abs(covariance) / np.sqrt(np.outer(variance.real, variance.real))
        np.fill_diagonal(correlation, 0)
        if correlation.max() > DIAGONAL_TOLERANCE:
            return (
                f"is not diagonal (correlations reach {correlation.max():.2g}), and the model's "
                "noise is independent between channels. If that is close enough, save its diagonal."
            )
    return None
