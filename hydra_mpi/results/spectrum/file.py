"""Writing and reading spectrum.h5. docs/store.md describes the format."""

import json
import os
from collections.abc import Iterable
from dataclasses import astuple
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from hydra_mpi.array.solve.result import ArraySpectrum
from hydra_mpi.checks.estimator import notices_of
from hydra_mpi.checks.spectrum import counted, counted_over_members, judge_spectrum
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Layout
from hydra_mpi.errors import InputError
from hydra_mpi.notices import Notice, from_json
from hydra_mpi.numerics import Arrays, Real
from hydra_mpi.outputs import check_output, replacing
from hydra_mpi.results.baseline.file import FILE_NAME as RUN_FILE
from hydra_mpi.results.baseline.file import _to_json
from hydra_mpi.results.baseline.summarise import LEVELS, _quantiles
from hydra_mpi.results.diagnostics import diagnose
from hydra_mpi.results.spectrum.observed import Observed
from hydra_mpi.results.spectrum.spectrum import (
    NO_NIGHT,
    NULLS,
    Spectrum,
    SpectrumFacts,
    band_record,
    most_cautious,
)
from hydra_mpi.results.units import Units, convert
from hydra_mpi.store.hdf5 import creating, has_attribute, is_damaged, open_hdf5
from hydra_mpi.version import __version__

FILE_NAME = "spectrum.h5"
FORMAT = "hydra-mpi spectrum"
FORMAT_VERSION = 2

_TEXTS = ("config", "facts", "findings")
_COPIED = """edges k delay_ns estimate covariance noise_bandpower noise_ratio window window_edges
window_k disagreement suspect foreground_dominated detected"""


def open_spectrum(dir: str | os.PathLike[str]) -> Spectrum:
    """Read the spectrum that `hydra-mpi spectrum` wrote, from its directory or its spectrum.h5."""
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
            return _read(file, path)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied.") from None
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read as a spectrum: {error}. If it is damaged, remove it: the same "
            "`hydra-mpi spectrum` command writes it again."
        ) from error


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


def write_spectrum(
    path: Path,
    result: ArraySpectrum,
    observed: Observed,
    config: Config,
    notices: Iterable[Notice] = (),
    *,
    of_members: Iterable[tuple[str, Notice]] = (),
    origin: str = "",
) -> Spectrum:
    """Write spectrum.h5, whole or not at all, in place of an earlier one.

    `of_members` are notices with a member's name. `origin` says what the result was made from, so
    that the caller can tell whether a later one would lose any of it.
    """
    facts = _facts(result, observed, config)
    arrays = _arrays(result, observed, facts)
    bare = Spectrum(path, arrays, facts, (), config.model_dump_json())
    total = len(arrays["members"])
    notices = (*judge_spectrum(bare), *notices_of(result), *notices)
    found = (*counted(notices), *counted_over_members(of_members, total))

    with replacing(path, lambda: check_spectrum_output(path)) as draft, creating(draft) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        file["config"] = config.model_dump_json()
        file["origin"] = origin
        file["facts"] = _to_json(facts)
        file["findings"] = _to_json(list(map(vars, found)))
        for name, values in arrays.items():
            file.create_dataset(name, data=values, track_times=False)
    return open_spectrum(path)


def read_origin(path: Path) -> str | None:
    """Return the `origin` that a spectrum.h5 was written with, or None if there is none."""
    try:
        with open_hdf5(path) as file:
            return file["origin"][()].decode() or None
    except (OSError, KeyError):
        return None


def group_units(layout: Layout, uvw_m: Real | None, pol: str, config: Config) -> Units:
    """Return the conversion of one group's delays and band powers."""
    record = band_record(layout.freq_Hz, vars(layout), pol)
    if uvw_m is not None:
        record.arrays["uvw_m"] = uvw_m
    return convert(record, config.cosmology, config.beam)


def _facts(result: ArraySpectrum, observed: Observed, config: Config) -> SpectrumFacts:
    layout = observed.layout
    pols = sorted({group.pol for group in observed.groups})
    return SpectrumFacts(
        code_version=__version__,
        files=list(observed.files),
        telescope=observed.telescope,
        lst_hours=observed.lst_hours,
        vis_units=layout.vis_units,
        pol_convention=layout.pol_convention,
        dish_diameter_m=layout.dish_diameter_m,
        latitude_deg=layout.latitude_deg,
        pol_number=layout.pol_number,
        left_out=dict(observed.left_out),
        binned_in=result.binned_in,
        threshold=result.threshold,
        contributions=[astuple(one) for one in result.contributions],
        sidelobes=result.sidelobes,
        unmeasured_noise=result.unmeasured_noise,
        scatter=result.draws.scatter,
        evaluations=result.draws.evaluations,
        acceptance=result.draws.acceptance,
        decoherence=result.decoherence,
        units=most_cautious([group_units(layout, None, pol, config) for pol in pols]),
    )


def _arrays(result: ArraySpectrum, observed: Observed, facts: SpectrumFacts) -> Arrays:
    draws, unknown = result.draws.bandpower, np.full(3, np.nan)
    arrays = {name: getattr(result, name) for name in _COPIED.split()}
    arrays |= {NULLS + name: values for name, values in result.nulls.items()}
    arrays |= diagnose(draws)._asdict() | {
        "bandpower": draws,
        "quantile_levels": LEVELS,
        "quantiles": _quantiles(draws),
        "freq_Hz": observed.layout.freq_Hz,
        "members": _members(observed),
        "groups/pol": [group.pol.encode() for group in observed.groups],
        "groups/vector_m": [unknown if g.uvw_m is None else g.uvw_m for g in observed.groups],
    }
    for name in ("estimate", "error", "delay_edges_ns"):
        arrays[f"groups/{name}"] = [getattr(group, name) for group in result.groups]
    arrays = {name: np.asarray(values) for name, values in arrays.items() if values is not None}
    return arrays if result.k is None else arrays | _wave_numbers(result, arrays, facts)


def _wave_numbers(result: ArraySpectrum, arrays: Arrays, facts: SpectrumFacts) -> Arrays:
    """Return `k_perp`, averaged over the groups by their weight, and delay bins' edges in `k`."""
    per_rad, per_ns = facts["units"]["length_per_rad"], facts["units"]["k_parallel_per_ns"]
    assert per_rad is not None and per_ns is not None
    weights = np.nansum((result.noise_bandpower / arrays["groups/error"]) ** 2, axis=1) + 1e-30
    squares_m2 = np.nansum(arrays["groups/vector_m"] ** 2, axis=1)
    wavelength_m = speed_of_light / arrays["freq_Hz"].mean()
    wavelengths = np.average(squares_m2, weights=weights) ** 0.5 / wavelength_m
    k_perp = np.array(2 * np.pi * wavelengths / per_rad)
    if result.binned_in == "k":
        return {"k_perp": k_perp}
    k_edges = np.hypot(per_ns * result.edges, k_perp)
    return {"k_perp": k_perp, "k_edges": k_edges}


def _members(observed: Observed) -> NDArray[np.void]:
    rows = [
        (name.encode(), index, *key[:2], key.pol.encode(), NO_NIGHT if night is None else night)
        for index, group in enumerate(observed.groups)
        for name, key, night in group.members
    ]
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    names = ("name", "group", "ant1", "ant2", "pol", "night")
    return np.array(rows, [(name, one.dtype) for name, one in zip(names, columns, strict=True)])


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
