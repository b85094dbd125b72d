"""Bayesian 21 cm delay power spectra, with foregrounds and systematics, under MPI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hydra_mpi.errors import InputError
from hydra_mpi.version import __version__

if TYPE_CHECKING:
    from hydra_mpi.api import estimate_spectrum, sample
    from hydra_mpi.results import open_run, open_spectrum

__all__ = ["InputError", "__version__", "estimate_spectrum", "open_run", "open_spectrum", "sample"]

_HOMES = {
    "estimate_spectrum": "hydra_mpi.api",
    "open_run": "hydra_mpi.results",
    "open_spectrum": "hydra_mpi.results",
    "sample": "hydra_mpi.api",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without NumPy.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
