"""A simulation as one `UVData` for each night, in memory."""

from typing import Any, NamedTuple

import numpy as np

from hydra_mpi.data.baseline import SIDEREAL_RATE_RAD_S
from hydra_mpi.data.offline import offline
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.observation import POL, Observation
from hydra_mpi.simulate.settings import SimulationSettings
from hydra_mpi.simulate.stack import Night
from hydra_mpi.simulate.truth import ArrayTruth

#: A night of 2017, which the Earth-rotation table inside astropy covers.
START_JD = 2458116.3
LONGITUDE_DEG, HEIGHT_M = 21.4283, 1051.7
#: Flagged samples hold interference, this many times the noise, so that a missed flag shows.
INTERFERENCE = 1e4


class Simulation(NamedTuple):
    #: A `UVData` for each of `times.nights`.
    nights: list[Any]
    truth: ArrayTruth


def simulate_nights(settings: SimulationSettings) -> Simulation:
    """Return what `simulate` would write, with no files."""
    observation = Observation(settings)
    first = observation.stacked(0)
    nights = [
        to_uvdata(observation, observation.stacked(number) if number else first, number)
        for number in range(settings.times.nights)
    ]
    return Simulation(nights, observation.truth(first))


def to_uvdata(observation: Observation, night: Night, number: int) -> Any:
    """Return a night as `UVData`, dated `number` sidereal days after the first."""
    from pyuvdata import UVData

    settings, instrument = observation.settings, observation.instrument
    antennas = np.unique(instrument.pairs).tolist() if settings.autos.write else []
    autos = night.autos[antennas]
    vis = np.where(night.flags, INTERFERENCE * np.sqrt(settings.noise.variance), night.vis)
    flags = np.concatenate([night.flags, np.zeros(autos.shape, bool)])
    counts = np.concatenate([night.counts, np.full(autos.shape, settings.stack.nights)])
    pairs = instrument.pairs + [(antenna, antenna) for antenna in antennas]
    time_s = instrument.time_s + number * 2 * np.pi / SIDEREAL_RATE_RAD_S
    diameter_m = settings.dishes.stated_diameter_m or settings.array.dish_diameter_m
    rows = (-1, settings.band.channels, 1)
    with offline():
        return UVData.new(
            freq_array=instrument.freq_Hz,
            polarization_array=[POL],
            times=np.tile(START_JD + time_s / 86400, len(pairs)),
            antpairs=np.repeat(pairs, settings.times.count, axis=0),
            do_blt_outer=False,
            telescope=_telescope(instrument, diameter_m),
            update_telescope_from_known=False,
            integration_time=settings.times.step_s,
            channel_width=1e3 * settings.band.spacing_kHz,
            data_array=np.concatenate([vis, autos]).reshape(rows),
            flag_array=flags.reshape(rows),
            nsample_array=settings.nsamples * counts.reshape(rows),
            vis_units="Jy",
            pol_convention="avg",
            history=f"Simulated by hydra-mpi with the settings {settings.model_dump_json()}. ",
        )


def _telescope(instrument: Instrument, diameter_m: float) -> Any:
    from astropy.coordinates import EarthLocation
    from pyuvdata import Telescope
    from pyuvdata.utils import ECEF_from_ENU

    site = EarthLocation.from_geodetic(LONGITUDE_DEG, instrument.array.latitude_deg, HEIGHT_M)
    centre_m = np.array([axis.to_value("m") for axis in site.geocentric])
    positions_m = ECEF_from_ENU(instrument.positions_m, center_loc=site) - centre_m
    return Telescope.new(
        name="hydra-mpi simulation",
        instrument="hydra-mpi simulation",
        location=site,
        antenna_positions=dict(enumerate(positions_m)),
        antenna_diameters=np.full(len(positions_m), diameter_m),
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="fixed",
        update_from_known=False,
    )
