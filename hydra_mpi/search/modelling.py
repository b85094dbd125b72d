"""A baseline's model, with the searches that take part in building it."""

from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting import assemble_model, prepare_baseline
from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Arrays
from hydra_mpi.search.find import find
from hydra_mpi.search.unlisted import unlisted_record


def build_model(baseline: Baseline, config: Config, matrices: Arrays | None = None) -> Model:
    """`matrices` stand in for the files of `foregrounds.basis` and `prior_covariance`."""
    preparation = prepare_baseline(baseline, config, find, matrices)
    unlisted = unlisted_record(preparation, config.systematics.search.false_alarm)
    return assemble_model(baseline, preparation, config, unlisted)
