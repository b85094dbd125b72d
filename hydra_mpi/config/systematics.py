"""The systematics: modes of the gain, and additive cross-talk."""

from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hydra_mpi.config.base import Finite, Interval, Positive, Section, Several

#: The most modes that one baseline may have.
MAX_MODES = 500


def _pairs(value: Any) -> Any:
    one_pair = isinstance(value, list | tuple) and value and isinstance(value[0], int)
    return [value] if one_pair else value


def _distinct(modes: list[tuple[int, int]]) -> list[tuple[int, int]]:
    if len(modes) > MAX_MODES:
        raise ValueError(f"{len(modes)} modes are over the limit of {MAX_MODES}; list fewer")
    if (0, 0) in modes:
        raise ValueError("the mode [0, 0] cannot be told from the sky's scale; remove it")
    for place, mode in enumerate(modes):
        if mode in modes[:place]:
            raise ValueError(f"the mode {list(mode)} is listed twice; remove one")
    return modes


IndexModes = Annotated[list[tuple[int, int]], BeforeValidator(_pairs), AfterValidator(_distinct)]


class Reflection(Section):
    """A ripple across the band that is constant in time."""

    #: With an `antenna`, a negative delay suits data of the opposite conjugation.
    delay_ns: Finite
    #: The full width of the range around `delay_ns`. One delay bin by default; 0 if exact.
    width_ns: float | None = Field(None, ge=0, allow_inf_nan=False)
    #: Only this antenna's baselines: at `+delay_ns` where it is first, and `-delay_ns` where it is
    #: second. Without it, every baseline gets both signs.
    antenna: int | None = Field(None, ge=0)
    #: As the antenna's autocorrelation measures it. It is the prior's rms, in place of `prior_std`.
    amplitude: float | None = Field(None, gt=0, le=1)

    @model_validator(mode="after")
    def _not_constant(self) -> Self:
        if self.delay_ns == 0:
            raise ValueError("a delay_ns of 0 cannot be told from the sky's scale; give its delay")
        return self


class Box(Section):
    """A region of delay and fringe rate, for cross-coupling."""

    #: Signed `[low, high]`.
    delay_ns: Interval
    #: Signed `[low, high]`, relative to the fringe rate of the sky, which the modes multiply.
    fringe_rate_mHz: Interval


class CrosstalkRange(Section):
    """A region of delay and fringe rate in which a signal is added to the visibilities."""

    #: Signed `[low, high]`.
    delay_ns: Interval
    #: Signed `[low, high]`, and not relative to the sky. By default the signal is steady.
    fringe_rate_mHz: Interval = (0.0, 0.0)


class ModeSettings(Section):
    #: `[delay index, fringe-rate index]` pairs, signed.
    modes: IndexModes = []
    #: Ripples at any delay, on or between the bins.
    reflections: Several[Reflection] = []
    #: Regions of delay and fringe rate.
    boxes: Several[Box] = []
    #: Regions of delay and fringe rate that hold additive cross-talk.
    crosstalk: Several[CrosstalkRange] = []


class BaselineModes(ModeSettings):
    """Modes that one baseline has beside the common ones."""

    #: `[ant1, ant2]`. Signs refer to this order, and flip for a baseline analysed in the other.
    antennas: tuple[int, int]
    #: Only this polarisation. By default, all.
    pol: str | None = None


class SearchSettings(Section):
    """How `find` and `hydra-mpi scan` search."""

    #: The chance that a baseline with no systematics is given a mode.
    false_alarm: float = Field(0.01, ge=1e-12, le=0.5)
    #: The most tones that are fitted on one baseline. `find` adds at most four modes for each.
    max_detections: int = Field(12, ge=1, le=100)

    @property
    def max_modes(self) -> int:
        return 4 * self.max_detections


class CouplingSettings(Section):
    """Mutual coupling, which is fitted to all the baselines in the files."""

    #: How long the coupling between two antennas lasts beyond the light-travel time between them.
    tail_ns: Positive = 450.0


class SystematicsSettings(ModeSettings):
    #: Further modes for single baselines.
    baselines: Several[BaselineModes] = []
    #: Search each baseline for modes beyond those listed, and record what was chosen.
    find: bool = False
    search: SearchSettings = SearchSettings()
    #: The prior standard deviation of each complex amplitude `b`.
    prior_std: Positive = 100.0
    #: Fit the coupling between antennas, and analyse the visibilities without it.
    coupling: CouplingSettings | None = None
    #: `spectrum` fits no cross-talk, and leaves what is listed to the members' weights.
    weigh_crosstalk: bool = False

    @property
    def names_antennas(self) -> bool:
        """Whether any reflection is laid to an antenna."""
        return any(entry.antenna is not None for entry in self.reflections)

    @property
    def follows_autos(self) -> bool:
        """Whether anything that is modelled may change in time as the autocorrelations do."""
        listed = self.crosstalk or any(entry.crosstalk for entry in self.baselines)
        return bool(self.coupling or listed or self.find)

    @cached_property
    def by_antennas(self) -> dict[frozenset[int], list[BaselineModes]]:
        """The entries of `baselines` by pair, since a scan of an array writes thousands."""
        entries: dict[frozenset[int], list[BaselineModes]] = {}
        for entry in self.baselines:
            entries.setdefault(frozenset(entry.antennas), []).append(entry)
        return entries
