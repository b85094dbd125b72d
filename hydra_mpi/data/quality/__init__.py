"""Signs that a baseline's data break the model: interference, and earlier processing."""

from hydra_mpi.data.quality.examining import examine
from hydra_mpi.data.quality.findings import CAUSES

__all__ = ["CAUSES", "examine"]
