"""The multiplicative systematics."""

from hydra_mpi.config.base import Positive, Section


class SystematicsSettings(Section):
    modes: list[tuple[int, int]] = []
    prior_std: Positive = 100.0
