"""The sampler's linear algebra, behind `System` and `Conditional`."""

from hydra_mpi.sampler.linear.conditional import Conditional, Sky, System

__all__ = ["Conditional", "Sky", "System"]
