"""The sampler's linear algebra, behind `System` and `Conditional`."""

from hydra_mpi.sampler.linear.conditional import Conditional, Sky, System
from hydra_mpi.sampler.linear.sketch import Sketch

__all__ = ["Conditional", "Sketch", "Sky", "System"]
