"""The visibilities, in-painted and with the systematics divided out, as UVH5."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import numpy as np

from hydra_mpi.data import Catalog, survey
from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.data.offline import offline
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Complex, Mask
from hydra_mpi.results.baseline.posterior import Posterior
from hydra_mpi.results.baseline.run import Run
from hydra_mpi.store.hdf5 import GuardedFile, guarded, open_hdf5
from hydra_mpi.version import __version__
from hydra_mpi.workflow.coupling import as_in_run

_LAST_WORDS = "Times with no foreground posterior stay flagged."


def write(run: Run, keys: list[Key], path: Path) -> list[str]:
    """Write the header through pyuvdata, then the data of one antenna pair at a time."""
    with _needing_inputs():
        catalog = survey(run.config)
        if lost := set(keys) - set(catalog.keys):
            raise InputError(f"They no longer hold {min(lost)}.")
        template = catalog.to_uvdata(keys)
        catalog = as_in_run(catalog, run.path.parent)
    # UVH5 holds ASCII, and a path or an earlier history may not be.
    history = template.history + _history(run, keys)
    template.history = history.encode("ascii", "backslashreplace").decode()
    pols = template.polarization_array.tolist()

    with guarded(path) as raw, _with_header(template, raw) as file:
        start = 0
        for _, group in groupby(keys, lambda key: key[:2]):
            of_pair = list(group)
            shape = (*catalog.layout(of_pair[0]).shape, len(pols))
            block: dict[str, Any] = {
                "visdata": np.zeros(shape, complex),
                "flags": np.ones(shape, bool),
                "nsamples": np.zeros(shape, np.float32),
            }
            for key in of_pair:
                posterior = run[key]
                original = _original(catalog, posterior)
                column = pols.index(original.pol_number)
                block["visdata"][..., column], block["flags"][..., column] = restore(posterior)
                # As in hera_pspec, a Stokes parameter counts both polarisations that it is from.
                block["nsamples"][..., column] = original.weights * len(catalog.terms(key.pol))
            for name, values in block.items():
                file["Data"][name][start : start + shape[0]] = values
            start += shape[0]
            raw.check()
    return []


def is_export(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        history = str(file["Header/history"][()]) if "Header/history" in file else ""
    # Later processing adds to the history, and makes the file somebody's work.
    _, mark, after = history.rpartition(_LAST_WORDS)
    return bool(mark) and after.split("Read/written with pyuvdata")[0].strip(" '\"\\n") == ""


def restore(posterior: Posterior) -> tuple[Complex, Mask]:
    """Return the (time, channel) data without systematics, the sky in their gaps, and flags."""
    with np.errstate(divide="ignore", invalid="ignore"):
        corrected = (posterior.vis - posterior.crosstalk_mean) / posterior.gain_mean
    vis = np.where(posterior.weights > 0, corrected, posterior.sky_mean)
    flags = ~(np.isfinite(vis) & np.isfinite(posterior.sky_mean))
    return np.where(np.isfinite(vis), vis, 0), flags


def _with_header(template: Any, raw: GuardedFile) -> h5py.File:
    """Open a UVH5 file with room for the data. pyuvdata writes only to paths, hence the copy."""
    with TemporaryDirectory(prefix="hydra-mpi-") as scratch, offline():
        header = Path(scratch) / "header.uvh5"
        template.initialize_uvh5_file(str(header), data_write_dtype="c16")
        with header.open("rb") as source:
            shutil.copyfileobj(source, raw)
    raw.check()
    return h5py.File(raw, "r+")


def _original(catalog: Catalog, posterior: Posterior) -> Baseline:
    """Return the baseline as the files hold it, with its `nsamples` for weights."""
    with _needing_inputs():
        original = catalog.load(posterior.key, noise=False)
        same = original.shape == posterior.vis.shape
        if not (same and np.allclose(original.vis, posterior.vis, rtol=1e-12, atol=0)):
            raise InputError(f"The data of {posterior.key} have changed since the run.")
    return original


@contextmanager
def _needing_inputs() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(
            "The uvh5 export takes the telescope and nsamples from the run's input files, so put "
            f"them back as they were. {error}"
        ) from error


def _history(run: Run, keys: list[Key]) -> str:
    warnings = (f"Warning for {key}: {text}\n" for key in keys for text in run[key].warnings)
    return (
        f"\nExported by hydra-mpi {__version__}, from a run with this config:\n"
        f"{run.config.model_dump_json()}\n{''.join(warnings)}"
        f"{'The fitted coupling was removed first. ' * bool(run.config.systematics.coupling)}"
        "Measured samples have the posterior mean of any cross-talk subtracted, and are divided "
        "by that of the systematics gain. Flagged "
        "samples are in-painted with the posterior mean of the sky (EoR plus foregrounds), with no "
        f"noise: they are unflagged, and their nsamples is 0. {_LAST_WORDS}\n"
    )
