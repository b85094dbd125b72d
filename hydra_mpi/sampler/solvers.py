"""The two ways of doing a chain's algebra, behind the one interface that the chain uses."""

from abc import ABC, abstractmethod

from numpy.random import Generator

from hydra_mpi.config.sampler import SamplerSettings
from hydra_mpi.likelihood import Conditional, System, block_system, dense_system
from hydra_mpi.likelihood.blockwise import BlockSystem
from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Arrays
from hydra_mpi.sampler.peak import find_peak
from hydra_mpi.sampler.start import dispersed, dispersed_by_blocks
from hydra_mpi.sampler.state import State, Step
from hydra_mpi.sampler.steps import choose_steps


class Solver(ABC):
    """All that a chain needs to know of how its model is solved. The posterior is the same."""

    #: What depends on the model alone.
    system: System
    #: Those of one iteration, in order.
    steps: list[Step]
    #: Whether an iteration starts from the last sky, which a snapshot must then hold.
    keeps_sky: bool

    @abstractmethod
    def start(self, rng: Generator) -> State:
        """Return a chain's first state, scattered so that R-hat can tell chains apart."""

    @abstractmethod
    def restore(self, saved: Arrays) -> Conditional:
        """Return the conditional that has these `parameters` and `latent` values."""


class DenseSolver(Solver):
    """Factorises the precision of the EoR at all delays at once, and so integrates the sky out."""

    def __init__(self, model: Model, settings: SamplerSettings) -> None:
        self.system = dense_system(model)
        self._settings, self._held = settings, _held(model, settings)
        self.steps = choose_steps(settings.scheme, self._held)
        self.keeps_sky = "sky" in self._held or settings.scheme == "map"

    def start(self, rng: Generator) -> State:
        if self._settings.scheme == "map":
            return find_peak(self.system, precisely=True)
        at_peak = any(value is True for _, value in self._settings.fixed)
        return dispersed(find_peak(self.system, precisely=at_peak), self._held, rng)

    def restore(self, saved: Arrays) -> Conditional:
        return self.system.given(saved["systematics"], saved["bandpower"])


class BlockSolver(Solver):
    """Takes a few delays at a time, given the EoR at the others, so it needs no large matrix."""

    system: BlockSystem
    keeps_sky = True

    def __init__(self, model: Model, settings: SamplerSettings) -> None:
        self.system = block_system(model)
        self.steps = choose_steps("blocks", _held(model, settings))

    def start(self, rng: Generator) -> State:
        return dispersed_by_blocks(self.system, rng)

    def restore(self, saved: Arrays) -> Conditional:
        names = ("systematics", "bandpower", "coefficients", "crosstalk")
        return self.system.given(*(saved[name] for name in names if name in saved))


def solver_of(model: Model, settings: SamplerSettings) -> Solver:
    """The model has made the choice, since its stored draws must go on in the same way."""
    return BlockSolver(model, settings) if model.blocks else DenseSolver(model, settings)


def _held(model: Model, settings: SamplerSettings) -> list[str]:
    return settings.fixed.names + ([] if len(model.systematics.modes) else ["systematics"])
