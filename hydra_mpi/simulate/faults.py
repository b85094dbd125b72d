"""The settings of an imperfect array. At their defaults, the array has none of these faults."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hydra_mpi.config.base import Finite, Positive, Section, Several

Level = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
#: The work grows with a delay's extent, and no dish or cable rings for longer than this.
Extent = Annotated[float, Field(ge=0, le=1e5)]


class AutoSettings(Section):
    #: The mean over the track, in the first channel. Unset, it is the level at which one sample
    #: has `noise.variance`. If set, `nsamples` is whatever makes the radiometer equation hold.
    level_Jy: Positive | None = None
    #: The peak-to-peak change as the diffuse sky drifts through the beam, over the mean.
    variation: Share = 0.0
    #: Factors at evenly spaced times from the first to the last, joined smoothly.
    profile: Several[Positive] = Field([])
    spectral_index: float = Field(0.0, ge=-5, le=5)
    #: Whether the files hold the autocorrelations.
    write: bool = True


class DishSettings(Section):
    """How the antennas differ from what the files say. Each error is an rms."""

    #: The diameter in the files, if it is not the true one, `array.dish_diameter_m`.
    stated_diameter_m: Positive | None = None
    #: A share of the diameter. The bounds keep the errors within what the sky's pixels resolve.
    diameter_error: float = Field(0.0, ge=0, le=0.1)
    #: Both east and north, as is the next.
    pointing_error_deg: float = Field(0.0, ge=0, le=10)
    position_error_m: float = Field(0.0, ge=0, le=1)

    @property
    def differ(self) -> bool:
        return bool(self.diameter_error or self.pointing_error_deg or self.position_error_m)


class GainError(Section):
    """Multiplies a voltage by `(1 + amplitude × a) exp(i phase_rad × p)`, with `a, p ~ N(0, 1)`."""

    amplitude: float = Field(0.0, ge=0, le=0.5)
    phase_rad: Level = 0.0
    #: How often it is drawn: once for each antenna, or again in each night or integration.
    per: Literal["antenna", "night", "integration"] = "antenna"
    #: `a` and `p` hold delays up to this. 0 is flat, and `rough` is new in every channel.
    delay_ns: Extent | Literal["rough"] = 0.0
    #: Whether all antennas share one draw, as they share an error of the bandpass.
    common: bool = False
    #: Those that have the error, from 0. Unset, all.
    antennas: Several[Count] | None = None
    nights: Several[Count] | None = None


class StatedGain(Section):
    antenna: Count
    #: Multiplies the voltage, noise included, as a wrong calibration does.
    amplitude: Positive = 1.0
    phase_rad: Finite = 0.0
    #: Multiplies the voltage of the signal but not of the noise. 0 is a dead antenna.
    signal: Level = 1.0
    #: From 0. Unset, all.
    nights: Several[Count] | None = None


class GainSettings(Section):
    errors: Several[GainError] = Field([])
    antennas: Several[StatedGain] = Field([])


class SimulatedCoupling(Section):
    #: The rms of `|X|` between antennas `array.spacing_m` apart. It falls as 1 / distance.
    amplitude: float = Field(0.0, ge=0, le=0.3)
    #: How long `X` lasts after the light-travel time.
    tail_ns: Extent = 400.0
    #: The rms of the part that is each ordered pair's own, over the part that all share.
    scatter: Level = 0.3
    #: The change of each element from the first time to the last, over its size.
    drift: Share = 0.0


class CrosstalkSettings(Section):
    #: The rms share of each of its two autocorrelations that a baseline picks up.
    amplitude: Share = 0.0
    #: The first antenna's starts at minus this delay, and the second's at plus it.
    delay_ns: Level = 1000.0
    tail_ns: Extent = 200.0


class Transmitter(Section):
    """Interference from a fixed point on the horizon, which is not flagged."""

    amplitude_Jy: Level
    #: Unset, all.
    channels: Several[Count] | None = None
    #: The chance that it is on in an integration.
    duty: Share = 1.0
    #: East of north.
    azimuth_deg: Finite = 60.0


class StackSettings(Section):
    #: How many nights are averaged into each file.
    nights: int = Field(1, ge=1, le=300)
    #: Each night's flagged samples are in-painted out to this delay. Unset, they are left out.
    inpaint_ns: Positive | None = None
    #: Whether `nsamples` counts in-painted samples, so that nothing shows where they are.
    count_inpainted: bool = False

    @model_validator(mode="after")
    def _counts_what_is_inpainted(self) -> Self:
        if self.count_inpainted and self.inpaint_ns is None:
            raise ValueError("count_inpainted needs inpaint_ns")
        return self
