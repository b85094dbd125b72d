"""A baseline and the settings to a model: foregrounds, systematics, priors and time kernel."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hydra_mpi.model.model import Model, Record

if TYPE_CHECKING:
    from hydra_mpi.model.build import build_model, check_model

__all__ = ["Model", "Record", "build_model", "check_model"]


def __getattr__(name: str) -> Any:
    # Imported on first use: reading a posterior needs only the types.
    if name in ("build_model", "check_model"):
        return getattr(import_module("hydra_mpi.model.build"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
