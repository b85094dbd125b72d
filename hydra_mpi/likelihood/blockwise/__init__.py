"""The same posterior with no large matrix: a few delays at a time, given the EoR at the others."""

from hydra_mpi.likelihood.blockwise.conditional import BlockSystem, GivenEor

__all__ = ["BlockSystem", "GivenEor"]
