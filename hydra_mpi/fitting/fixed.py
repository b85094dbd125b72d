"""The values that the user holds fixed."""

from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from hydra_mpi.config.sampler import FixedSettings
from hydra_mpi.data.baseline import Layout
from hydra_mpi.errors import InputError
from hydra_mpi.model.model import Fixed
from hydra_mpi.numerics import Complex, Index, Real


def build_fixed(
    layout: Layout, settings: FixedSettings, modes: int | None, bins: Index | None = None
) -> Fixed:
    """Read the given values. `modes` counts the systematics modes, if they are known yet."""
    bandpower = systematics = eor = foreground = None
    if isinstance(settings.bandpower, list):
        bandpower = _bandpower(np.array(settings.bandpower, float), len(layout.freq_Hz), bins)
    if isinstance(settings.systematics, list):
        systematics = np.array([complex(*pair) for pair in settings.systematics], dtype=complex)
        if modes is not None and len(systematics) != modes:
            raise InputError(
                f"sampler.fixed.systematics has {len(systematics)} values. Give [real, imaginary] "
                f"for each of the {modes} modes of baseline {layout.key}."
            )
    if isinstance(settings.sky, Path):
        eor, foreground = _read_sky(settings.sky, layout.shape)
    return Fixed(bandpower, systematics, eor, foreground)


def _bandpower(values: Real, delays: int, bins: Index | None) -> Real:
    """Return a value for each delay, from one for all, for each delay, or for each bin."""
    if bins is not None and len(values) == bins.max() + 1:
        return values[bins]
    per_bin = "" if bins is None else f", or one for each of the {bins.max() + 1} bins"
    if len(values) not in (1, delays):
        raise InputError(
            f"sampler.fixed.bandpower has {len(values)} values. "
            f"Give one, or one for each of the {delays} delays{per_bin}."
        )
    values = np.ones(delays) * values
    if bins is not None and len(set(zip(bins, values, strict=True))) > bins.max() + 1:
        raise InputError(
            "sampler.fixed.bandpower differs between delays that share a bin of eor.bin_width_ns. "
            f"Give one value{per_bin}."
        )
    return values


def _read_sky(path: Path, shape: tuple[int, int]) -> tuple[Complex, Complex]:
    advice = f"Give a .npz file with finite arrays `eor` and `foregrounds` of shape {shape}."
    try:
        with np.load(path, allow_pickle=False) as file:
            fields = file["eor"].astype(complex), file["foregrounds"].astype(complex)
    except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
        raise InputError(f"sampler.fixed.sky: cannot use {path} ({error}). {advice}") from None
    if any(field.shape != shape or not np.isfinite(field).all() for field in fields):
        raise InputError(f"sampler.fixed.sky: {path} does not match the data. {advice}")
    return fields
