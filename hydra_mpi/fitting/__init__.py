"""A baseline and the settings to a model: foregrounds, systematics, priors and time kernel."""

from hydra_mpi.fitting.assembly import build_model, check_model

__all__ = ["build_model", "check_model"]
