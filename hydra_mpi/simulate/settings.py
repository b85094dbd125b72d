"""What to simulate. The defaults are a small HERA-like array with one cable reflection."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hydra_mpi.config.base import Finite, Positive, Section, Several
from hydra_mpi.simulate.faults import (
    AutoSettings,
    Count,
    CrosstalkSettings,
    DishSettings,
    GainSettings,
    Level,
    SimulatedCoupling,
    StackSettings,
    Transmitter,
)


class ArraySettings(Section):
    #: A number, for a compact hexagonal grid, or `[east, north]` in metres for each antenna.
    antennas: Annotated[int, Field(ge=2, le=1000)] | list[tuple[Finite, Finite]] = 3
    spacing_m: Positive = 14.6
    #: A number, for that many of the shortest, or `[ant1, ant2]` pairs. Unset, all.
    baselines: Annotated[int, Field(ge=1)] | list[tuple[Count, Count]] | None = None
    latitude_deg: float = Field(-30.7215, ge=-90, le=90)
    dish_diameter_m: float = Field(14.0, ge=0.5, le=100)
    #: Both scale with the wavelength. The Gaussian has the Airy pattern's FWHM.
    beam: Literal["airy", "gaussian"] = "airy"


class BandSettings(Section):
    start_MHz: Positive = 150.0
    channels: int = Field(48, ge=2, le=4096)
    spacing_kHz: Positive = 200.0


class TimeSettings(Section):
    count: int = Field(60, ge=1, le=100_000)
    step_s: Positive = 90.0
    #: Each has the same LSTs and sky, its own noise and flags, and a file of its own.
    nights: int = Field(1, ge=1, le=300)

    @model_validator(mode="after")
    def _nights_are_apart(self) -> Self:
        if self.nights > 1 and self.count * self.step_s > 12 * 3600:
            raise ValueError("with several nights, count × step_s may be at most 12 hours")
        return self


class SimulatedEor(Section):
    #: `physical` is a random field that drifts through the beam. `independent` is new at every
    #: time and on every baseline, and costs almost nothing.
    sky: Literal["physical", "independent"] = "physical"
    #: The mean over delays, in Jy².
    bandpower: Level = 1e-2
    #: The sky's spectrum is `(1 + n²)^(slope/2)` at delay index `n`.
    slope: float = Field(0.0, ge=-4, le=4)


class BrightSource(Section):
    #: In the first channel, before the beam.
    flux_Jy: Level
    #: At the first time.
    hour_angle_deg: Finite
    declination_deg: float = Field(ge=-90, le=90)
    spectral_index: float = Field(-0.8, ge=-5, le=5)


class SimulatedForegrounds(Section):
    #: Point sources, over the whole sphere.
    sources: int = Field(1000, ge=1, le=100_000)
    #: The mean of `|V|²` in Jy², if the sources' fringes are taken as unrelated.
    power: Level = 1e3
    #: The diffuse emission's mean of `|V|²` on the shortest baselines, in Jy².
    diffuse_power: Level = 0.0
    bright: Several[BrightSource] = Field([])


class SimulatedReflection(Section):
    """Multiplies an antenna's voltage by `1 + A exp(i(2πντ + φ))`."""

    antenna: Count
    delay_ns: Finite
    amplitude: Level
    phase_rad: Finite = 0.0


class Mode(Section):
    """One of the paper's modes, on every baseline."""

    #: `[delay index, fringe-rate index]`.
    index: tuple[int, int]
    #: `b`, as `[real, imaginary]`.
    amplitude: tuple[Finite, Finite]


class SimulatedSystematics(Section):
    reflections: Several[SimulatedReflection] = Field(
        [SimulatedReflection(antenna=1, delay_ns=1230.0, amplitude=1e-2, phase_rad=1.0)]
    )
    modes: Several[Mode] = Field([])


class SimulatedNoise(Section):
    #: `⟨|n|²⟩` in Jy².
    variance: Positive = 1e-3
    #: Whether the variance changes as the product of the two autocorrelations does.
    follows_autos: bool = False


class FlagSettings(Section):
    #: The chance that a sample is flagged, apart from every other.
    fraction: float = Field(0.02, ge=0, le=1)
    #: Flagged at all times.
    channels: Several[Count] = Field([])
    #: Flagged at all channels.
    times: Several[Count] = Field([])


class SimulationSettings(Section):
    seed: int = Field(0, ge=0, lt=2**63)
    array: ArraySettings = ArraySettings()
    band: BandSettings = BandSettings()
    times: TimeSettings = TimeSettings()
    eor: SimulatedEor = SimulatedEor()
    foregrounds: SimulatedForegrounds = SimulatedForegrounds()
    systematics: SimulatedSystematics = SimulatedSystematics()
    noise: SimulatedNoise = SimulatedNoise()
    flags: FlagSettings = FlagSettings()
    autos: AutoSettings = AutoSettings()
    dishes: DishSettings = DishSettings()
    gains: GainSettings = GainSettings()
    coupling: SimulatedCoupling = SimulatedCoupling()
    crosstalk: CrosstalkSettings = CrosstalkSettings()
    interference: Several[Transmitter] = Field([])
    stack: StackSettings = StackSettings()

    @property
    def observed_nights(self) -> int:
        """The nights of all files together."""
        return self.times.nights * self.stack.nights

    @property
    def nsamples(self) -> float:
        """That of one night's sample, with which the radiometer equation gives the noise."""
        if self.autos.level_Jy is None:
            return 1.0
        samples = self.times.step_s * 1e3 * self.band.spacing_kHz
        return self.autos.level_Jy**2 / (self.noise.variance * samples)

    @model_validator(mode="after")
    def _flags_in_range(self) -> Self:
        for name, count in (("channels", self.band.channels), ("times", self.times.count)):
            if max(getattr(self.flags, name), default=0) >= count:
                raise ValueError(
                    f"there are {count} {name}; give flags.{name} from 0 to {count - 1}"
                )
        return self

    @model_validator(mode="after")
    def _faults_in_range(self) -> Self:
        layout, gains = self.array.antennas, self.gains
        counts = {
            "antennas": layout if isinstance(layout, int) else len(layout),
            "nights": self.observed_nights,
            "channels": self.band.channels,
        }
        named = [
            *(("gains.errors", "antennas", one.antennas) for one in gains.errors),
            *(("gains.errors", "nights", one.nights) for one in gains.errors),
            *(("gains.antennas", "antennas", [one.antenna]) for one in gains.antennas),
            *(("gains.antennas", "nights", one.nights) for one in gains.antennas),
            *(("interference", "channels", one.channels) for one in self.interference),
        ]
        for key, name, indices in named:
            if max(indices or [0]) >= (count := counts[name]):
                raise ValueError(f"in {key}, give {name} from 0 to {count - 1}")
        return self

    @model_validator(mode="after")
    def _faults_are_possible(self) -> Self:
        if self.coupling.amplitude and self.array.baselines is not None:
            raise ValueError("coupling mixes all baselines, so leave array.baselines unset")
        if (self.stack.inpaint_ns or 0) >= (highest_ns := 5e5 / self.band.spacing_kHz):
            raise ValueError(f"give stack.inpaint_ns under the highest delay, {highest_ns:.0f} ns")
        return self
