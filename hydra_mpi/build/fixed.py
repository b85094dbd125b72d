"""The values that the user holds fixed."""

from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from hydra_mpi.arrays import Complex
from hydra_mpi.config.sampler import FixedSettings
from hydra_mpi.data.baseline import Layout
from hydra_mpi.errors import InputError
from hydra_mpi.model.model import Fixed


def build_fixed(layout: Layout, settings: FixedSettings, modes: int | None) -> Fixed:
    """Read the given values. `modes` counts the systematics modes, if they are known yet."""
    bandpower = systematics = eor = foreground = None
    if isinstance(settings.bandpower, list):
        delays = len(layout.freq_Hz)
        if len(settings.bandpower) not in (1, delays):
            raise InputError(
                f"sampler.fixed.bandpower has {len(settings.bandpower)} values. "
                f"Give one, or one for each of the {delays} delays."
            )
        bandpower = np.ones(delays) * settings.bandpower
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
