"""A simulated redundant array on two nights, as members or as `UVData`.

The sky drifts through the beam on the sphere, and so owes nothing to the time kernel.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVData
from pyuvdata.utils import ECEF_from_ENU

from hydra_mpi import estimate_spectrum
from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.data.offline import offline
from hydra_mpi.model.kernel import SIDEREAL_RATE_RAD_S
from hydra_mpi.numerics import Complex, Real, complex_normal
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.simulate import SimulationSettings
from hydra_mpi.simulate.eor import physical_eor
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.sources import foregrounds

#: Five bins beyond the foregrounds, on channels 100 kHz apart.
EDGES_NS = [1000, 1800, 2600, 3400, 4200, 5000]
NOISE_VARIANCE = 1.0
SITE = EarthLocation.from_geodetic(21.428, -30.7215, 1050)
#: When the first night begins there.
DUSK_JD = 2459114.25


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


def night_uvdata(positions_m: Real, time_jd: Real, baselines: Sequence[Baseline]) -> UVData:
    """Return one night, with the weights as `nsamples`. Positions are (antenna, 3)."""
    centre_m = units.Quantity(SITE.geocentric).to_value("m")
    telescope = Telescope.new(
        name="simulated",
        instrument="simulated",
        location=SITE,
        antenna_positions=dict(enumerate(ECEF_from_ENU(positions_m, center_loc=SITE) - centre_m)),
        antenna_diameters=np.full(len(positions_m), baselines[0].dish_diameter_m),
        update_from_known=False,
    )
    weights = np.concatenate([one.weights for one in baselines])[..., None]
    with offline():
        return UVData.new(
            freq_array=baselines[0].freq_Hz,
            polarization_array=["pI"],
            times=time_jd,
            antpairs=[one.key[:2] for one in baselines],
            telescope=telescope,
            do_blt_outer=True,
            time_axis_faster_than_bls=True,
            vis_units="Jy",
            data_array=np.concatenate([one.vis for one in baselines])[..., None],
            flag_array=weights == 0,
            nsample_array=weights,
            update_telescope_from_known=False,
        )


def nights_of(members: Sequence[Member], positions_m: Real) -> list[UVData]:
    """Return a data set for each night. The members keep their LSTs, but for a common offset."""
    first_rad, nights = min(member.baseline.lst_rad[0] for member in members), []
    for night in sorted({member.night for member in members}):
        baselines = [member.baseline for member in members if member.night == night]
        turned_rad = 2 * np.pi * night + baselines[0].lst_rad - first_rad
        time_jd = DUSK_JD + turned_rad / SIDEREAL_RATE_RAD_S / 86400
        nights.append(night_uvdata(positions_m, time_jd, baselines))
    return nights


def estimate(nights: list[UVData], **sections: object) -> Spectrum:
    """Analyse simulated nights, whose samples are instants and not averages."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They remain in the spectrum.
        return estimate_spectrum(nights, data={"averaged_s": 0}, **sections)


@cache
def distances(freq_Hz: float) -> tuple[float, float]:
    """Return `X` and `Y` in Mpc/h, per radian and per Hz, from astropy alone."""
    from astropy.cosmology import Planck18 as cosmos

    line_Hz = 1420405751.768
    z = line_Hz / freq_Hz - 1
    per_Hz = (1 + z) ** 2 * cosmos.hubble_distance.value / (cosmos.efunc(z) * line_Hz)
    return cosmos.h * cosmos.comoving_transverse_distance(z).value, cosmos.h * per_Hz
