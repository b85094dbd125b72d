"""Writing and reading spectrum.h5. docs/store.md describes the format."""

import json
import os
import warnings
from pathlib import Path

import h5py

from hydra_mpi.errors import InputError
from hydra_mpi.notices import from_json
from hydra_mpi.numerics import Arrays
from hydra_mpi.outputs import check_output, replacing
from hydra_mpi.results.baseline.file import FILE_NAME as RUN_FILE
from hydra_mpi.results.baseline.file import _to_json
from hydra_mpi.results.spectrum.spectrum import (
    Spectrum,
)
from hydra_mpi.results.spectrum.text import of_its_release
from hydra_mpi.store.hdf5 import creating, has_attribute, is_damaged, open_hdf5

FILE_NAME = "spectrum.h5"
FORMAT = "hydra-mpi spectrum"
FORMAT_VERSION = 2

_TEXTS = ("config", "facts", "findings")


def open_spectrum(dir: str | os.PathLike[str]) -> Spectrum:
    """Read the spectrum that `hydra-mpi spectrum` wrote.

    Args:
        dir: The directory that was given to the command, or the spectrum.h5 in it.
    """
    path = Path(dir).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Give the output directory of a spectrum.")
    if path.is_dir():
        if not (path / FILE_NAME).exists():
            raise InputError(
                f"{path} holds no {FILE_NAME}. `hydra-mpi spectrum` writes it, and the same "
                "command again finishes one that was stopped."
            )
        path /= FILE_NAME
    try:
        with open_hdf5(path) as file:
            _check_format(file, path)
            spectrum = _read(file, path)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied.") from None
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read as a spectrum: {error}. If it is damaged, remove it: the same "
            "`hydra-mpi spectrum` command writes it again."
        ) from error
    for text in of_its_release(spectrum):
        warnings.warn(text, stacklevel=2)
    return spectrum


def holdings(path: Path) -> tuple[bool, bool]:
    """Return whether a directory or file holds a run's posterior, and whether a spectrum.

    A spectrum that was begun counts if there is nothing else, so that opening it says what to do.
    """
    path = path.expanduser()
    if not os.path.isdir(path):  # noqa: PTH112  Unlike pathlib's, these never raise.
        is_spectrum = path.name == FILE_NAME or _is_ours(path)
        return not is_spectrum, is_spectrum
    run, spectrum, begun = (os.path.lexists(path / name) for name in (RUN_FILE, FILE_NAME, "work"))
    return run, spectrum or (begun and not run)


def check_spectrum_output(path: Path) -> None:
    """Refuse a path that holds anything but a spectrum that this version may replace."""
    if is_damaged(path) and (path.parent / "work" / "sums").is_dir():
        return
    check_output(path, "spectrum", _is_ours)
    if path.exists():
        with open_hdf5(path) as file:
            _check_format(file, path)


def write_spectrum(spectrum: Spectrum, origin: str = "") -> Spectrum:
    """Write spectrum.h5, whole or not at all, in place of an earlier one.

    `origin` says what the result was made from, so that the caller can tell whether a later one
    would lose any of it.
    """
    path = spectrum.path
    with replacing(path, lambda: check_spectrum_output(path)) as draft, creating(draft) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        file["config"] = spectrum._config_json
        file["origin"] = origin
        file["facts"] = _to_json(spectrum.facts)
        file["findings"] = _to_json(list(map(vars, spectrum.findings)))
        for name, values in spectrum._arrays.items():
            file.create_dataset(name, data=values, track_times=False)
    return open_spectrum(path)


def read_origin(path: Path) -> str | None:
    """Return the `origin` that a spectrum.h5 was written with, or None if there is none."""
    try:
        with open_hdf5(path) as file:
            return file["origin"][()].decode() or None
    except (OSError, KeyError):
        return None


def has_recovery(path: Path) -> bool:
    """Whether a spectrum.h5 holds the result of `inject`."""
    try:
        return open_spectrum(path).recovered is not None
    except InputError:
        return False


def _read(file: h5py.File, path: Path) -> Spectrum:
    arrays: Arrays = {}

    def read(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and name not in (*_TEXTS, "origin"):
            arrays[name] = item[...]
            arrays[name].flags.writeable = False

    file.visititems(read)
    config, facts, findings = (file[name][()].decode() for name in _TEXTS)
    return Spectrum(path, arrays, json.loads(facts), from_json(json.loads(findings)), config)


def _is_ours(path: Path) -> bool:
    return has_attribute(path, "format", FORMAT)


def _check_format(file: h5py.File, path: Path) -> None:
    if str(file.attrs.get("format")) != FORMAT:
        raise InputError(f"{path} is not a hydra-mpi spectrum. Give the directory of one.")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer hydra-mpi: this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade hydra-mpi."
        )
