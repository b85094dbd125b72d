"""Where a chain is."""

from collections.abc import Callable
from dataclasses import dataclass, field

from numpy.random import Generator

from hydra_mpi.likelihood import Conditional, SkyDraw
from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Arrays, Complex, Real
from hydra_mpi.sampler.proposal import Proposal


@dataclass(frozen=True)
class State:
    #: `b` and `P`, with whatever algebra has been done for them.
    conditional: Conditional
    #: None after a marginal move, so that no step can condition on a sky that is out of date.
    drawn: SkyDraw | None = None
    proposal: Proposal = field(default_factory=Proposal)
    #: Whether the last marginal move of the systematics was accepted.
    accepted: bool = False
    #: By name, the model's parameters other than `b` and `P`.
    others: Arrays = field(default_factory=dict)

    @property
    def parameters(self) -> Arrays:
        """The value of each row of `PARAMETERS` that the model has."""
        return self.conditional.parameters | self.others

    @property
    def systematics(self) -> Complex:
        return self.conditional.systematics

    @property
    def bandpower(self) -> Real:
        return self.conditional.bandpower

    @property
    def sky(self) -> SkyDraw:
        if self.drawn is None:
            raise RuntimeError("the sky must be drawn again after a marginal move")
        return self.drawn


Step = Callable[[Model, State, Generator], State]
