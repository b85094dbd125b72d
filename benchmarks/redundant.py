"""A simulated redundant array on two nights, and its spectrum, in memory.

The sky drifts through the beam on the sphere, and so owes nothing to the time kernel.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hydra_mpi import array
from hydra_mpi.array.solve.spectrum import solve
from hydra_mpi.config import Config
from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.model.kernel import SIDEREAL_RATE_RAD_S
from hydra_mpi.numerics import Complex, Real, complex_normal
from hydra_mpi.simulate import SimulationSettings
from hydra_mpi.simulate.eor import physical_eor
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.sources import foregrounds

#: Five bins beyond the foregrounds, on channels 100 kHz apart.
EDGES_NS = [1000, 1800, 2600, 3400, 4200, 5000]
NOISE_VARIANCE = 1.0


class Member(NamedTuple):
    night: int
    baseline: Baseline

    def changed(self, **changes: object) -> "Member":
        return Member(self.night, replace(self.baseline, **changes))

    def with_vis(self, vis: Complex) -> "Member":
        return self.changed(vis=vis * (self.baseline.weights > 0))


@dataclass(frozen=True)
class Survey:
    """Powers are in units of the noise variance. One night's LSTs lie between the other's."""

    antennas: int | list[tuple[float, float]] = 7
    baselines: int | None = None
    nights: int = 2
    times: int = 32
    step_s: float = 60.0
    channels: int = 48
    beam: str = "airy"
    foreground: float = 1e4
    gain_error: float = 0.05
    flagged: float = 0.05

    def settings(self) -> SimulationSettings:
        return SimulationSettings.model_validate(
            {
                "array": {
                    "antennas": self.antennas,
                    "baselines": self.baselines,
                    "beam": self.beam,
                },
                "band": {"start_MHz": 150, "channels": self.channels, "spacing_kHz": 100},
                "times": {"count": self.times * self.nights, "step_s": self.step_s / self.nights},
                "eor": {"bandpower": 1.0},
                "foregrounds": {"power": self.foreground, "sources": 200},
            }
        )

    def skies(self, rng: np.random.Generator) -> tuple[Complex, Complex]:
        """Return the (baseline, time, channel) EoR, of unit band power, and the foregrounds."""
        settings = self.settings()
        instrument = Instrument.of(settings)
        vectors_m = np.array([instrument.uvw_m(pair) for pair in instrument.pairs])
        distinct, which = np.unique(vectors_m.round(6) + 0.0, axis=0, return_inverse=True)
        eor = physical_eor(settings.eor, instrument, distinct, rng)[0]
        return eor[which], foregrounds(settings.foregrounds, instrument, distinct, rng)[which]

    def members(
        self, sky: Complex, rng: np.random.Generator, noise: Callable[..., Complex] = complex_normal
    ) -> list[Member]:
        """Observe a (baseline, time, channel) sky. Each member has its own gain and flags."""
        instrument = Instrument.of(self.settings())
        smooth = np.polynomial.legendre.legvander(np.linspace(-1, 1, self.channels), 2)
        members = []
        for pair, waterfall in zip(instrument.pairs, sky, strict=True):
            for night in range(self.nights):
                times = slice(night, None, self.nights)
                shape = self.times, self.channels
                gain = 1 + self.gain_error * smooth @ complex_normal(rng, (3,)) / 1.24
                seen = (rng.random(shape) >= self.flagged) & (
                    rng.random(self.channels) >= self.flagged / 2
                )
                time_s = instrument.time_s[times]
                baseline = Baseline(
                    key=Key(*pair, "pI"),
                    freq_Hz=instrument.freq_Hz,
                    time_s=time_s - time_s[0],
                    lst_rad=1 + SIDEREAL_RATE_RAD_S * time_s,
                    uvw_m=instrument.uvw_m(pair),
                    latitude_deg=instrument.array.latitude_deg,
                    dish_diameter_m=instrument.array.dish_diameter_m,
                    vis=seen * (gain * waterfall[times] + noise(rng, shape)),
                    weights=seen / NOISE_VARIANCE,
                )
                members.append(Member(night, baseline))
        return members

    def observe(self, bandpower: float, seed: int, **options: Callable) -> list[Member]:
        rng = np.random.default_rng(seed)
        eor, foreground = self.skies(rng)
        return self.members(np.sqrt(bandpower) * eor + foreground, rng, **options)


def configure(**sections: object) -> Config:
    defaults = {"spectrum": {"delay_edges_ns": EDGES_NS}, "sampler": {"chains": 2, "draws": 200}}
    return validate(defaults | sections)


def reduce_groups(
    members: Iterable[Member], config: Config
) -> tuple[list[array.Group], list[array.Statistics]]:
    members = list(members)
    vectors_m = np.array([member.baseline.uvw_m for member in members])
    groups, statistics = [], []
    for rows in redundant_groups(vectors_m, config.spectrum.redundancy_m):
        own = [members[row] for row in rows]
        group = array.make_group([member.baseline for member in own], config)
        keys = sorted({member.baseline.key for member in own})
        parts = (
            array.Part(
                array.reduce_member(baseline, group, config, f"{baseline.key} {night}"),
                first_nights=night % 2 == 0,
                first_baselines=keys.index(baseline.key) % 2 == 0,
            )
            for night, baseline in own
        )
        groups.append(group)
        statistics.append(array.combine(group, parts))
    return groups, statistics


@cache
def distances(freq_Hz: float) -> tuple[float, float]:
    """Return `X` and `Y` in Mpc/h, per radian and per Hz, from astropy alone."""
    from astropy.cosmology import Planck18 as cosmos

    line_Hz = 1420405751.768
    z = line_Hz / freq_Hz - 1
    per_Hz = (1 + z) ** 2 * cosmos.hubble_distance.value / (cosmos.efunc(z) * line_Hz)
    return cosmos.h * cosmos.comoving_transverse_distance(z).value, cosmos.h * per_Hz


def solve_groups(
    groups: list[array.Group], statistics: list[array.Statistics], config: Config
) -> array.ArraySpectrum:
    per_rad, per_Hz = distances(float(groups[0].freq_Hz.mean()))
    units = [
        array.GroupUnits(
            2e-9 * np.pi / per_Hz,
            2 * np.pi * np.linalg.norm(group.geometry.uvw) / per_rad,
        )
        for group in groups
    ]

    def evaluate(work: Callable) -> list:
        return [work(each, place) for place, each in enumerate(statistics)]

    return solve(groups, array.make_bins(config.spectrum, groups, units), config, evaluate)


def spectrum_of(members: Iterable[Member], **sections: object) -> array.ArraySpectrum:
    config = configure(**sections)
    return solve_groups(*reduce_groups(members, config), config)


def errors(spectrum: array.ArraySpectrum) -> Real:
    return np.sqrt(spectrum.covariance.diagonal())
