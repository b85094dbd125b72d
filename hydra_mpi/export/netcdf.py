"""The draws as the netCDF file that ArviZ opens, written one baseline at a time."""

import json
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data.baseline import Key
from hydra_mpi.errors import InputError
from hydra_mpi.parameters import FIT_STATISTICS, PARAMETERS, parameters_in
from hydra_mpi.results.baseline.posterior import Posterior
from hydra_mpi.results.baseline.run import Run
from hydra_mpi.store.hdf5 import guarded, open_hdf5
from hydra_mpi.version import __version__

_LIBRARY = "hydra-mpi"
ABOUT = {"inference_library": _LIBRARY, "inference_library_version": __version__}
_DRAWS = ("chain", "draw", "baseline")


def write(run: Run, keys: list[Key], path: Path) -> list[str]:
    chosen = set(keys)
    table = run.table[[key in chosen for key in run]]
    delay_ns = run[keys[0]].delay_ns
    coordinates = {
        "chain": np.arange(table["chains"].max()),
        "draw": np.arange(table["draws"].max()),
        "baseline": np.array([f"{key.ant1}-{key.ant2}-{key.pol}" for key in keys], object),
        "delay_ns": delay_ns,
        "mode": np.arange(table["modes"].max()),
    }
    for name, axis, *_ in PARAMETERS:
        if axis and axis not in coordinates:
            held = (arrays[name] for key in keys if name in (arrays := run[key]._arrays))
            coordinates[axis] = np.arange(max((draws.shape[2] for draws in held), default=0))

    with guarded(path) as raw, h5netcdf.File(raw, "w") as file:
        file.attrs.update(ABOUT | {"config": run.config.model_dump_json()})
        warnings = dict(zip(coordinates["baseline"], table["warnings"], strict=True))
        file.attrs["warnings"] = json.dumps(warnings)
        variables: dict[str, Any] = {}
        for index, key in enumerate(keys):
            posterior = run[key]
            _check_delays(posterior, delay_ns, keys[0])
            for name, (axes, values) in _variables(posterior).items():
                if name not in variables:
                    variables[name] = create_variable(file, name, axes, coordinates)
                where = [slice(size) for size in values.shape]
                place = axes.index("baseline")
                variables[name][(*where[:place], index, *where[place:])] = values
            raw.check()
        for group in file.groups.values():
            group.attrs.update(ABOUT)

    if any(np.ptp(table[name]) for name in ("chains", "draws", "modes")):
        return [
            "The baselines differ in their numbers of chains, draws or modes, so some are padded "
            "with NaN. Export those alone, with --baseline, for ArviZ's diagnostics."
        ]
    return []


def is_export(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return file.attrs.get("inference_library") in (_LIBRARY, _LIBRARY.encode())


def _variables(p: Posterior) -> dict[str, tuple[tuple[str, ...], NDArray[Any]]]:
    variables: dict[str, tuple[tuple[str, ...], NDArray[Any] | None]] = {}
    for name, axis, *_ in parameters_in(p._arrays):
        draws, axes = p._arrays[name], (*_DRAWS, axis) if axis else _DRAWS
        # netCDF has no complex numbers.
        parts = (
            {"_real": draws.real, "_imag": draws.imag} if np.iscomplexobj(draws) else {"": draws}
        )
        variables |= {f"posterior/{name}{part}": (axes, one) for part, one in parts.items()}
    spectrum, modes = ("baseline", "delay_ns"), ("baseline", "mode")
    variables |= {
        "posterior/power_mK2": ((*_DRAWS, "delay_ns"), p.power_mK2),
        **{f"sample_stats/{to}": (_DRAWS, p._arrays[name]) for name, to in FIT_STATISTICS.items()},
        "constant_data/k_parallel": (spectrum, p.k_parallel),
        "constant_data/k": (spectrum, p.k),
        "constant_data/foreground_dominated": (spectrum, p.foreground_dominated),
        "constant_data/prior_limited": (spectrum, p.prior_limited),
        "constant_data/noise_bandpower": (spectrum, p.noise_bandpower),
        "constant_data/detected": (spectrum, p.detected),
        "constant_data/mode_delay_ns": (modes, p.record.arrays["mode_delay_ns"]),
        "constant_data/mode_fringe_rate_mHz": (modes, p.record.arrays["mode_fringe_rate_mHz"]),
    }
    return {
        name: (axes, values.astype(float, copy=False))
        for name, (axes, values) in variables.items()
        if values is not None and values.size
    }


def create_variable(
    file: h5netcdf.File, path: str, axes: tuple[str, ...], coordinates: dict[str, NDArray[Any]]
) -> Any:
    folder, name = path.split("/")
    group = file.groups[folder] if folder in file.groups else file.create_group(folder)
    for axis in axes:
        if axis not in group.dimensions:
            values = coordinates[axis]
            group.dimensions[axis] = len(values)
            kind = h5py.string_dtype() if values.dtype == object else values.dtype
            group.create_variable(axis, (axis,), kind)[:] = values
    # A chunk to each baseline and chain, or each write would be scattered over the whole file.
    chunks = tuple(
        1 if axis in ("baseline", "chain") else min(len(coordinates[axis]), 1024) for axis in axes
    )
    return group.create_variable(name, axes, float, fillvalue=np.nan, chunks=chunks)


def _check_delays(posterior: Posterior, delay_ns: NDArray[Any], first: Key) -> None:
    own = posterior.delay_ns
    if own.shape != delay_ns.shape or not np.allclose(own, delay_ns, rtol=1e-6):
        raise InputError(
            f"{posterior.key} has other delays than {first}, and an ArviZ file has one axis of "
            "them. Export each band apart, with --baseline."
        )
