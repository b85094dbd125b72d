"""The table of sampled parameters.

A chain's state, its checkpoints and draws, posterior.h5 and the ArviZ export all follow it. To add
a parameter, add a row here, and the step that draws it to `sampler/steps`.
"""

from collections.abc import Callable, Container
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from hydra_mpi.model.model import Model


class Parameter(NamedTuple):
    name: str
    #: The axis of one draw, as the ArviZ export names it. A scalar has none.
    axis: str | None = None
    #: Gives the first value, or None if the model has no such parameter. Steps find the present
    #: value in `State.others`. `b` and `P` have no `start`: they begin near their peak.
    start: "Callable[[Model], NDArray[Any] | None] | None" = None
    #: Whether R-hat and ESS are those of its logarithm.
    logarithmic: bool = False

    def statistic(self, name: str) -> str:
        """Return the name in posterior.h5 of its `rhat`, its `quantiles` and so on."""
        return name if self.name == "bandpower" else f"{self.name}_{name}"


PARAMETERS = (
    Parameter("bandpower", "delay_ns", logarithmic=True),
    Parameter("systematics", "mode"),
    # The dense solver draws it with the sky, so its checkpoints have no need of it.
    Parameter("crosstalk", "crosstalk_mode"),
)

#: What else every draw holds, each with its name in ArviZ's `sample_stats`.
FIT_STATISTICS = {"chisq": "chisq", "log_posterior": "lp"}


def parameters_in(names: Container[str]) -> list[Parameter]:
    """Return the rows that a draw, a checkpoint or a posterior holds."""
    return [parameter for parameter in PARAMETERS if parameter.name in names]
