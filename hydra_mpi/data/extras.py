"""The arrays that the config adds to a baseline: flags, simulated noise and noise variances."""

from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

import h5py
import numpy as np
from numpy.typing import NDArray

from hydra_mpi.config.inputs import DataSettings, NoiseSettings
from hydra_mpi.data.baseline import Key, Layout
from hydra_mpi.data.formats.files import expand_globs
from hydra_mpi.data.formats.header import reading
from hydra_mpi.data.formats.npy import expand, is_template, load_npy, open_npy
from hydra_mpi.data.formats.uvflag import read_flags
from hydra_mpi.data.index.band import in_band
from hydra_mpi.errors import InputError
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Complex, Mask, Real

#: Correlations between channels up to this are round-off.
DIAGONAL_TOLERANCE = 1e-8
#: The survey reads the arrays of this many baselines, and of the rest only the headers.
READ_IN_SURVEY = 16

PARTLY_COVERED = Notice(
    "flags_partly_cover",
    Severity.TOO_LOW,
    "The UVFlag files of data.flags cover only {share:.0%} of this baseline's samples. The rest "
    "have only the visibility files' own flags.",
    "Add the UVFlag files of the other times, channels or baselines.",
)


class Extras(NamedTuple):
    flags: Mask | None = None
    added: Complex | None = None
    #: At `nsamples = 1`: a number, or (channel,).
    variance: float | Real | None = None


def _is_array(flags: Path | list[Path] | None) -> TypeGuard[Path]:
    """Tell by the suffix, or else by content, that `data.flags` is .npy and not UVFlag."""
    if not isinstance(flags, Path) or flags.suffix in (".h5", ".hdf5"):
        return False
    if flags.suffix == ".npy" or is_template(flags):
        return True
    with reading(flags):
        return flags.is_file() and not h5py.is_hdf5(flags)


def flag_files(data: DataSettings, key: Key) -> list[Path]:
    """Return the UVFlag files that `data.flags` names for a baseline."""
    if data.flags is None or _is_array(data.flags):
        return []
    patterns = data.flags if isinstance(data.flags, list) else [data.flags]
    try:
        return expand_globs([expand(pattern, key) for pattern in patterns])
    except InputError as error:
        raise InputError(f"`data.flags`: {error}") from None


def added_flags(
    layout: Layout, pols: Collection[int], data: DataSettings
) -> tuple[Mask, list[Notice]]:
    """Return the (time, channel) flags of `data.flag_MHz` and of UVFlag files."""
    paths = flag_files(data, layout.key)
    flags, covered = read_flags(paths, layout, pols)
    for band_MHz in data.flag_MHz:
        flags |= in_band(layout.freq_Hz, band_MHz)
    partly = bool(paths) and not covered.all()
    return flags, [PARTLY_COVERED(share=float(covered.mean()))] if partly else []


def check_flag_files(layouts: Iterable[Layout], data: DataSettings) -> None:
    """Refuse UVFlag files that are of other data altogether."""
    paths = []
    for layout in layouts:
        paths = flag_files(data, layout.key)
        if not paths or read_flags(paths, layout, [layout.pol_number])[1].any():
            return
    if paths:
        raise InputError(
            f"`data.flags`: {paths[0]} holds none of the selected baselines, dates and channels. "
            "Give the UVFlag files of these data."
        )


def _paths(data: DataSettings, noise: NoiseSettings) -> dict[str, Path]:
    """Return the files that are set, by config key."""
    paths = {
        "data.flags": data.flags if _is_array(data.flags) else None,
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
