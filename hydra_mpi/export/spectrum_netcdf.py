"""The draws of the array's spectrum as the netCDF file that ArviZ opens."""

from pathlib import Path

import h5netcdf
import numpy as np

from hydra_mpi.export.netcdf import ABOUT, create_variable, is_export
from hydra_mpi.export.remarks import provenance, remarks
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.store.hdf5 import guarded

__all__ = ["is_export", "write"]

_DRAWS = ("bandpower", "power_mK2", "delta2_mK2")
_BY_BIN = "k delay_ns estimate error noise_bandpower foreground_dominated suspect detected"
_BY_BIN += " quotable signal_loss cross_estimate cross_error"


def write(spectrum: Spectrum, path: Path) -> list[str]:
    axes = ("chain", "draw", "bin")
    coordinates = dict(zip(axes, map(np.arange, spectrum.bandpower.shape), strict=True))
    variables = {f"posterior/{name}": getattr(spectrum, name) for name in _DRAWS}
    variables |= {f"constant_data/{name}": getattr(spectrum, name) for name in _BY_BIN.split()}
    variables |= {f"constant_data/null_{name}": sigmas for name, sigmas in spectrum.nulls.items()}
    notes = "\n".join([provenance(spectrum), *remarks(spectrum)])

    with guarded(path) as raw, h5netcdf.File(raw, "w") as file:
        file.attrs.update(ABOUT | {"config": spectrum.config.model_dump_json(), "notes": notes})
        for name, values in variables.items():
            if values is not None:
                variable = create_variable(file, name, axes[-values.ndim :], coordinates)
                variable[...] = values.astype(float)
        for group in file.groups.values():
            group.attrs.update(ABOUT)
    return remarks(spectrum)
