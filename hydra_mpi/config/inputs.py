"""Which visibilities to read, and their noise."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hydra_mpi.config.base import Interval, Location, Positive, Section, Several


def _pairs(value: Any) -> Any:
    """Let one pair stand for a list of pairs."""
    if isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple):
        value = [value]
    for pair in value if isinstance(value, list | tuple) else [[value]]:
        words = [one for one in pair if isinstance(one, str)] if isinstance(pair, list) else []
        if not all(word.strip().isdecimal() for word in words):
            raise ValueError("give pairs of antenna numbers, as [[53, 54], [53, 55]]")
    return value


def _upper(value: Any) -> Any:
    return value.upper() if isinstance(value, str) else value


def _alone(value: Any) -> Any:
    """Let a list of one path be that path."""
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


Column = Literal["DATA", "CORRECTED_DATA", "MODEL_DATA"]
Paths = Location | Annotated[list[Location], Field(min_length=1)]
Antenna = Annotated[int, Field(ge=0, lt=2**31)]
Pairs = Annotated[list[tuple[Antenna, Antenna]], BeforeValidator(_pairs), Field(min_length=1)]
Hours = Annotated[float, Field(ge=-24, le=48, allow_inf_nan=False)]


class DataSettings(Section):
    #: Paths or globs, in any format that pyuvdata reads.
    files: Several[Location] = Field(default_factory=list)
    #: `[[ant1, ant2], ...]`. Unset: all cross-correlations.
    baselines: Pairs | None = None
    #: `[low, high]`, of the baselines to keep.
    length_m: Interval | None = None
    #: Their baselines are left out.
    exclude_antennas: Several[Antenna] = Field(default_factory=list)
    #: Unset: `pI` if both parallel-feed polarisations exist, else the one there is.
    pol: Annotated[Several[str], Field(min_length=1)] | None = None
    #: Whether Stokes I is the sum or the mean of xx and yy. Unset: the file's, else `avg`.
    pol_convention: Literal["sum", "avg"] | None = None
    freq_MHz: Interval | None = None
    #: `[23, 1]` crosses 0 h.
    lst_hours: tuple[Hours, Hours] | None = None
    #: Take `nsamples` as 1 everywhere.
    ignore_nsamples: bool = False
    #: Of measurement sets. Unset: `CORRECTED_DATA` if there is one, else `DATA`.
    column: Annotated[Column, BeforeValidator(_upper)] | None = None
    #: UVFlag files or globs, whose flags add to the files' own. Or one boolean (time, channel)
    #: .npy file, used in place of those.
    flags: Annotated[Paths, BeforeValidator(_alone)] | None = None
    #: `[[low, high], ...]`, of channels to flag.
    flag_MHz: Annotated[list[Interval], BeforeValidator(_pairs)] = Field(default_factory=list)
    #: Flag a channel at all times if it is flagged at any.
    flag_whole_channels: bool = False
    #: For files that state none, or the wrong ones. Unset: the files'.
    vis_units: Literal["Jy", "K str", "uncalib"] | None = None
    #: Conjugate the visibilities, and nothing else.
    conjugate: bool = False
    #: The data are a stack whose missing nights were in-painted out to this delay.
    inpainted_ns: Positive | None = None
    #: Each sample is an average over this time. Unset: the files' integration time, up to the
    #: time between samples.
    averaged_s: float | None = Field(None, ge=0, allow_inf_nan=False)
    #: Whether the fringes were stopped for that average. Unset: whether the files are phased.
    fringe_stopped: bool | None = None


class NoiseSettings(Section):
    #: Of the analysed visibility at `nsamples = 1`. Unset: measured from the data.
    variance: Positive | None = None
    #: The same for each channel, as a .npy file: (channel,), or a diagonal (channel, channel).
    covariance: Location | None = None
    #: The data were filtered or smoothed: measure the noise within the filter's pass band.
    filtered: bool = False
    #: A (time, channel) .npy file that is added to the visibilities, for noiseless simulations.
    added: Location | None = None
    #: A (time, channel) .npy file. The added noise is divided by its square root.
    added_nsamples: Location | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.variance is not None and self.covariance is not None:
            raise ValueError("give variance or covariance, not both")
        if self.filtered and (self.variance is not None or self.covariance is not None):
            raise ValueError("filtered measures the noise: give no variance or covariance with it")
        if self.added_nsamples is not None and self.added is None:
            raise ValueError("added_nsamples scales the noise in `added`: give that too")
        return self
