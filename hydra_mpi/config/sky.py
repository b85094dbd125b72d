"""The model of the sky: foregrounds, and the EoR with its priors."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hydra_mpi.config.base import Interval, Location, Positive, Section, Several
from hydra_mpi.config.beam import KernelSettings


def _proper(bounds: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= bounds[0] < bounds[1]:
        raise ValueError("give it as [low, high], with 0 <= low < high")
    return bounds


def _npy(path: Location) -> Location:
    if path.suffix != ".npy":
        raise ValueError("give dpss, legendre, or the path of a .npy file")
    return path


Prior = Literal["uniform", "log-uniform"]
Bounds = Annotated[tuple[float, float], AfterValidator(_proper)]


class ForegroundSettings(Section):
    #: A file holds (channel, mode). Its path may hold `{ant1}`, `{ant2}` and `{pol}`.
    basis: Literal["dpss", "legendre"] | Annotated[Location, AfterValidator(_npy)] = "dpss"
    modes: int | None = Field(None, ge=0)
    buffer_ns: float = Field(100.0, ge=0, allow_inf_nan=False)
    #: A Gaussian prior on the amplitudes: one standard deviation for all, or one for each mode.
    prior_std: Several[Positive] | None = None
    #: A Gaussian prior given as a (mode, mode) covariance in a .npy file.
    prior_covariance: Location | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.prior_std is not None and self.prior_covariance is not None:
            raise ValueError("give prior_std or prior_covariance, not both")
        return self


class DelayRange(Section):
    """Another prior for some delays, chosen by a signed, inclusive range."""

    delay_ns: Interval | None = None
    delay_index: tuple[int, int] | None = None
    prior: Prior | None = None
    bounds: Bounds | None = None

    @model_validator(mode="after")
    def _one_range(self) -> Self:
        if (self.delay_ns is None) == (self.delay_index is None):
            raise ValueError("give either delay_ns or delay_index")
        return self


class EorSettings(Section):
    prior: Prior = "uniform"
    bounds: Bounds | None = None
    #: Later entries win.
    by_delay: Several[DelayRange] = Field(default_factory=list)
    #: Delays share one band power in bins of `|τ|` this wide. Unset, each has its own.
    bin_width_ns: Positive | None = None
    time_model: Literal["correlated", "independent"] = "correlated"
    kernel: KernelSettings = KernelSettings()
