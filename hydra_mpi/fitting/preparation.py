"""What both commands first make of a baseline: its usable times, foregrounds and systematics."""

from dataclasses import dataclass, replace

import numpy as np

from hydra_mpi.config import Config
from hydra_mpi.config.systematics import SystematicsSettings
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.fitting.crosstalk import crosstalk_model
from hydra_mpi.fitting.foregrounds import build_foregrounds, informative_times
from hydra_mpi.fitting.systematics import Finder, build_systematics, with_found
from hydra_mpi.model.crosstalk import Crosstalk
from hydra_mpi.model.model import Foregrounds, Record, Systematics
from hydra_mpi.numerics import Arrays, Complex, Mask


@dataclass(frozen=True)
class Preparation:
    #: With no data and no weight at the times that are not `informative`.
    baseline: Baseline
    #: (time,) whether the data say more than the foreground modes can absorb.
    informative: Mask
    foregrounds: Foregrounds
    #: The modes of the gain, listed or found, and their record.
    systematics: Systematics
    record: Record
    #: The config's, with any cross-talk that the search chose.
    settings: SystematicsSettings

    def crosstalk(self, vis: Complex | None = None) -> tuple[Crosstalk | None, Record]:
        """Return the cross-talk's modes, with a prior scaled to `vis` or else to the data."""
        baseline = self.baseline if vis is None else replace(self.baseline, vis=vis)
        return crosstalk_model(baseline, self.foregrounds, self.settings)


def prepare_baseline(
    baseline: Baseline,
    config: Config,
    find: Finder | None,
    matrices: Arrays | None = None,
    *,
    basis: Complex | None = None,
) -> Preparation:
    """Build a baseline's foreground modes and systematics, or raise `UnusableBaseline`.

    `find` is the search that `systematics.find` asks for. `matrices` stand in for the files of
    `foregrounds.basis` and `prior_covariance`. A (channel, mode) `basis` stands in for the
    config's foreground modes, and has no prior.
    """
    if not baseline.weights.any():
        raise UnusableBaseline("all samples are flagged")
    if basis is None:
        foregrounds = build_foregrounds(baseline, config.foregrounds, matrices)
    else:
        foregrounds = Foregrounds(basis)
    informative = informative_times(baseline.weights, foregrounds)
    if not informative.any():
        raise UnusableBaseline(
            f"no time has more unflagged channels than the {foregrounds.basis.shape[1]} "
            "foreground modes; widen data.freq_MHz or lower foregrounds.modes"
        )
    usable = replace(
        baseline,
        vis=np.where(informative[:, None], baseline.vis, 0),
        weights=np.where(informative[:, None], baseline.weights, 0.0),
    )
    systematics, record = build_systematics(usable, foregrounds, config.systematics, find)
    settings = with_found(config.systematics, record)
    return Preparation(usable, informative, foregrounds, systematics, record, settings)
