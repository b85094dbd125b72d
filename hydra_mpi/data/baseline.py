"""One baseline's visibilities, in the one form that the rest of the package sees."""

from dataclasses import dataclass, field
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from hydra_mpi.notices import Notice
from hydra_mpi.numerics import Complex, Real

SIDEREAL_RATE_RAD_S = 7.292115855e-5


class Key(NamedTuple):
    ant1: int
    ant2: int
    pol: str

    def __str__(self) -> str:
        return f"({self.ant1}, {self.ant2}, {self.pol})"


class NoiseFacts(TypedDict):
    """How the noise was found."""

    #: `given`, `weights`, `measured`, `pass band`, `autocorrelations` or `relative`.
    source: str
    #: Of measured noise: `autocorrelations` or `flat`, and the error of its level.
    shape: NotRequired[str]
    relative_error: NotRequired[float]
    #: The variance over what the autocorrelations predict.
    factor: NotRequired[float]


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What metadata alone say about a baseline."""

    key: Key
    #: (channel,) ascending and evenly spaced.
    freq_Hz: Real
    #: (time,) ascending from 0, with the true sidereal spacing, in SI seconds.
    time_s: Real
    #: (time,) unwrapped.
    lst_rad: Real | None = None
    time_jd: Real | None = None
    #: (3,) east, north and up, as pyuvdata's unprojected `uvw`.
    uvw_m: Real | None = None
    latitude_deg: float | None = None
    dish_diameter_m: float | None = None
    vis_units: str = "uncalib"
    pol_convention: str = "avg"
    #: The AIPS number of `key.pol`, which is the same for `xx` and its compass name.
    pol_number: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.time_s), len(self.freq_Hz)

    @property
    def channel_spacing_Hz(self) -> float:
        return float(self.freq_Hz[-1] - self.freq_Hz[0]) / (len(self.freq_Hz) - 1)

    @property
    def delay_ns(self) -> Real:
        """(delay,) ascending."""
        return 1e9 * np.fft.fftshift(np.fft.fftfreq(len(self.freq_Hz), self.channel_spacing_Hz))


@dataclass(frozen=True, kw_only=True)
class Baseline(Layout):
    """A baseline with its data."""

    #: (time, channel), exactly 0 where flagged.
    vis: Complex
    #: (time, channel) inverse of the full complex noise variance, exactly 0 where flagged.
    weights: Real
    noise: NoiseFacts = field(default_factory=lambda: NoiseFacts(source="weights"))
    notices: tuple[Notice, ...] = ()
    #: Each is (time, channel): the autocorrelations of its feeds, with their flags filled in.
    autos: tuple[Real, ...] = ()
    #: The antenna of each. It is empty if another antenna's stand in for them.
    auto_antennas: tuple[int, ...] = ()
    #: (time, channel), exactly 0 where flagged.
    nsamples: Real | None = None
    #: As the files state it.
    integration_s: float | None = None
    #: The time that each sample is an average over, and whether its fringes were stopped for that.
    averaged_s: float = 0.0
    fringe_stopped: bool = False
    #: (time,) the baseline's length towards the phase centre, if the files were phased.
    phased_w_m: Real | None = None

    @property
    def noise_variance(self) -> float:
        """The median variance of an unflagged sample."""
        return float(1 / np.median(self.weights[self.weights > 0]))
