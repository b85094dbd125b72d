"""The simulated array: antennas, baselines, axes, and the response to a direction."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.constants import speed_of_light
from scipy.special import j1

from hydra_mpi.data.baseline import SIDEREAL_RATE_RAD_S
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Complex, Index, Real
from hydra_mpi.simulate.settings import ArraySettings, SimulationSettings

#: The most visibilities in one simulation, which is held in memory: about 6 GB.
MAX_SAMPLES = 50_000_000

Pair = tuple[int, int]


@dataclass(frozen=True)
class Instrument:
    array: ArraySettings
    #: (antenna, 3) east, north and up.
    positions_m: Real
    pairs: list[Pair]
    freq_Hz: Real
    time_s: Real

    @classmethod
    def of(cls, settings: SimulationSettings) -> "Instrument":
        array, band, times = settings.array, settings.band, settings.times
        positions_m = _positions_m(array)
        pairs = _pairs(array, positions_m)
        if (samples := len(pairs) * band.channels * times.count) > MAX_SAMPLES:
            raise InputError(
                f"The simulation would hold {samples:,} visibilities, over the limit of"
                f" {MAX_SAMPLES:,}. Lower array.baselines, band.channels or times.count."
            )
        freq_Hz = 1e6 * band.start_MHz + 1e3 * band.spacing_kHz * np.arange(band.channels)
        return cls(array, positions_m, pairs, freq_Hz, times.step_s * np.arange(times.count))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.time_s), len(self.freq_Hz)

    @property
    def rotation_rad(self) -> Real:
        """(time,) how far the Earth has turned."""
        return SIDEREAL_RATE_RAD_S * self.time_s

    @property
    def ends(self) -> Index:
        """(2, baseline) the first and the second antenna."""
        return np.transpose(self.pairs)

    def uvw_m(self, pair: Pair) -> Real:
        return self.positions_m[pair[1]] - self.positions_m[pair[0]]

    def directions(self, hour_angle_rad: Real, declination_rad: Real | float) -> Real:
        """Return unit vectors, east, north and up, on a new last axis."""
        latitude_rad = np.radians(self.array.latitude_deg)
        polar = np.sin(declination_rad)
        meridian = np.cos(declination_rad) * np.cos(hour_angle_rad)
        east = -np.cos(declination_rad) * np.sin(hour_angle_rad)
        north = polar * np.cos(latitude_rad) - meridian * np.sin(latitude_rad)
        up = polar * np.sin(latitude_rad) + meridian * np.cos(latitude_rad)
        return np.stack([east, north, up], axis=-1)

    def beam(self, directions: Real) -> Real:
        """Return the (channel, direction) power beam, for directions above the horizon."""
        sine = np.hypot(directions[:, 0], directions[:, 1])
        aperture = self.array.dish_diameter_m * self.freq_Hz[:, None] / speed_of_light
        if self.array.beam == "gaussian":
            return np.exp2(-((2 * np.arctan2(sine, directions[:, 2]) * aperture / 1.03) ** 2))
        x = np.maximum(np.pi * aperture * sine, 1e-10)
        return (2 * j1(x) / x) ** 2

    def fringes(self, directions: Real, uvw_m: Real) -> Complex:
        """Return the (channel, direction) factor `exp(2πi u·n)`, pyuvdata's convention."""
        phase_per_Hz = 2j * np.pi * (directions @ uvw_m) / speed_of_light
        if not self._is_even:
            return np.exp(phase_per_Hz * self.freq_Hz[:, None])
        # With even channels, a running product saves an exponential for each.
        factors = np.empty((len(self.freq_Hz), len(directions)), complex)
        factors[0] = np.exp(phase_per_Hz * self.freq_Hz[0])
        factors[1:] = np.exp(phase_per_Hz * (self.freq_Hz[1] - self.freq_Hz[0]))
        return np.cumprod(factors, axis=0, out=factors)

    @cached_property
    def _is_even(self) -> bool:
        """Whether the steps agree to within the rounding of the frequencies."""
        return len(self.freq_Hz) > 1 and bool(np.ptp(np.diff(self.freq_Hz)) < 1e-3)


def _positions_m(array: ArraySettings) -> Real:
    if isinstance(array.antennas, int):
        steps = range(-(reach := int(array.antennas**0.5) + 1), reach + 1)
        grid = [(i + j / 2, j * 0.75**0.5) for i in steps for j in steps]
        grid.sort(key=lambda p: (round(np.hypot(*p), 6), np.arctan2(p[1], p[0]) % (2 * np.pi)))
        ground_m = array.spacing_m * np.array(grid[: array.antennas])
    elif len(set(array.antennas)) < max(2, len(array.antennas)):
        raise InputError("array.antennas: give at least two positions, all different.")
    else:
        ground_m = np.array(array.antennas)
    return np.column_stack([ground_m, np.zeros(len(ground_m))])


def _pairs(array: ArraySettings, positions_m: Real) -> list[Pair]:
    count = len(positions_m)
    if isinstance(array.baselines, list):
        pairs = sorted({(min(pair), max(pair)) for pair in array.baselines})
        if not pairs or any(not first < second < count for first, second in pairs):
            raise InputError(
                f"array.baselines: give pairs of two different antennas, from 0 to {count - 1}."
            )
        return pairs
    pairs = list(combinations(range(count), 2))
    if (array.baselines or 0) > len(pairs):
        raise InputError(
            f"array.baselines: {count} antennas make only {len(pairs)} baselines."
            " Raise array.antennas."
        )
    first, second = np.transpose(pairs)
    length_m = np.linalg.norm(positions_m[second] - positions_m[first], axis=1).round(6)
    return sorted(pairs[index] for index in np.argsort(length_m, kind="stable")[: array.baselines])
