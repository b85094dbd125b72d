"""The Gaussian algebra: what one baseline's data say of the EoR, and of the gain."""

from hydra_mpi.likelihood.conditional import Conditional, Sky, System
from hydra_mpi.likelihood.sketch import Sketch

__all__ = ["Conditional", "Sketch", "Sky", "System"]
