"""A baseline and the settings to a model: foregrounds, systematics, priors and time kernel."""

from hydra_mpi.fitting.assembly import assemble_model, check_model
from hydra_mpi.fitting.preparation import prepare_baseline

__all__ = ["assemble_model", "check_model", "prepare_baseline"]
