"""The Gaussian algebra: what one baseline's data say of the EoR, and of the gain."""

from hydra_mpi.likelihood.blockwise import BlockSystem
from hydra_mpi.likelihood.blockwise.crosstalk import CrosstalkBlockSystem
from hydra_mpi.likelihood.conditional import Conditional, SkyDraw, System
from hydra_mpi.likelihood.crosstalk import CrosstalkSystem
from hydra_mpi.likelihood.sketch import Sketch
from hydra_mpi.model.model import Model

__all__ = ["Conditional", "Sketch", "SkyDraw", "System", "block_system", "dense_system"]


def dense_system(model: Model) -> System:
    return CrosstalkSystem(model) if model.crosstalk else System(model)


def block_system(model: Model) -> BlockSystem:
    return CrosstalkBlockSystem(model) if model.crosstalk else BlockSystem(model)
