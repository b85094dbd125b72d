"""Write a simulation: the visibilities, the truth, and a config that analyses them."""

import glob
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hydra_mpi.data.baseline import SIDEREAL_RATE_RAD_S, Baseline
from hydra_mpi.data.offline import offline
from hydra_mpi.errors import InputError
from hydra_mpi.outputs import filling
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.observation import POL, autocorrelation, make_baselines, observe_again
from hydra_mpi.simulate.settings import SimulationSettings
from hydra_mpi.simulate.truth import truth_path, write_truth

#: A night of 2017, which the Earth-rotation table inside astropy covers.
START_JD = 2458116.3
LONGITUDE_DEG, HEIGHT_M = 21.4283, 1051.7
#: Flagged samples hold interference, this many times the noise, so that a missed flag shows.
INTERFERENCE = 1e4


def outputs(path: Path) -> tuple[Path, Path, Path]:
    """Return the paths of the visibilities, the truth and the config."""
    if path.suffix != ".uvh5":
        raise InputError(f"{path}: give the simulation a name that ends in .uvh5.")
    return path, truth_path(path), path.with_suffix(".yaml")


def night_paths(settings: SimulationSettings, path: Path) -> list[Path]:
    """Return the file of each night: `X.uvh5`, `X.night2.uvh5` and so on."""
    later = range(2, settings.times.nights + 1)
    return [path, *(path.with_suffix(f".night{number}.uvh5") for number in later)]


def simulate(settings: SimulationSettings, path: Path | str) -> None:
    """Write each night's file, `X.truth.h5` and `X.yaml`, in place of any that exist."""
    path = Path(path)
    finals = outputs(path)
    truths = {baseline.key: one for baseline, one in make_baselines(settings)}
    with filling(path.parent) as drafts:
        data, truth, config = (drafts / final.name for final in finals)
        for night, draft in enumerate(night_paths(settings, data)):
            baselines = observe_again(settings, list(truths.values()), night)
            uvdata = _to_uvdata(settings, baselines, night)
            uvdata.write_uvh5(str(draft), run_check=False)
            if night == 0:
                time_jd = np.unique(uvdata.time_array)
                write_truth(truth, truths, settings, uvdata.freq_array, time_jd)
        text = yaml.safe_dump(run_config(settings, path), sort_keys=False, default_flow_style=None)
        config.write_text(text, encoding="utf-8")


def run_config(settings: SimulationSettings, path: Path) -> dict[str, Any]:
    """Return a config that knows where the systematics are and the noise, but not their values."""
    config: dict[str, Any] = {
        "data": {"files": [glob.escape(one.name) for one in night_paths(settings, path)]},
        "noise": {"variance": settings.noise.variance},
    }
    if settings.eor.sky == "independent":
        config["eor"] = {"time_model": "independent"}
    indices = dict.fromkeys(mode.index for mode in settings.systematics.modes)
    systematics = {
        "modes": [list(index) for index in indices if index != (0, 0)],
        "reflections": [
            {"antenna": one.antenna, "delay_ns": one.delay_ns}
            for one in settings.systematics.reflections
            if one.delay_ns
        ],
    }
    if listed := {name: entries for name, entries in systematics.items() if entries}:
        config["systematics"] = listed
    return config | {"output": {"dir": f"{path.stem}-{command_for(settings)}"}}


def command_for(settings: SimulationSettings) -> str:
    """Return the command that takes all the nights."""
    return "run" if settings.times.nights == 1 else "spectrum"


def _to_uvdata(settings: SimulationSettings, baselines: list[Baseline], night: int) -> Any:
    from pyuvdata import UVData

    instrument = Instrument.of(settings)
    antennas = sorted({antenna for pair in instrument.pairs for antenna in pair})
    flags = [baseline.weights == 0 for baseline in baselines]
    interference = INTERFERENCE * np.sqrt(settings.noise.variance)
    vis = [one.vis + interference * flagged for one, flagged in zip(baselines, flags, strict=True)]
    vis += [autocorrelation(settings, instrument, antenna, night) + 0j for antenna in antennas]
    flags += [np.zeros(instrument.shape, bool)] * len(antennas)
    pairs = instrument.pairs + [(antenna, antenna) for antenna in antennas]
    time_s = instrument.time_s + night * 2 * np.pi / SIDEREAL_RATE_RAD_S
    rows = (-1, settings.band.channels, 1)
    with offline():
        return UVData.new(
            freq_array=instrument.freq_Hz,
            polarization_array=[POL],
            times=np.tile(START_JD + time_s / 86400, len(pairs)),
            antpairs=np.repeat(pairs, settings.times.count, axis=0),
            do_blt_outer=False,
            telescope=_telescope(instrument),
            update_telescope_from_known=False,
            integration_time=settings.times.step_s,
            channel_width=1e3 * settings.band.spacing_kHz,
            data_array=np.reshape(vis, rows),
            flag_array=np.reshape(flags, rows),
            nsample_array=np.ones_like(flags, dtype=float).reshape(rows),
            vis_units="Jy",
            pol_convention="avg",
            history=f"Simulated by hydra-mpi with the settings {settings.model_dump_json()}. ",
        )


def _telescope(instrument: Instrument) -> Any:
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
        antenna_diameters=np.full(len(positions_m), instrument.array.dish_diameter_m),
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="fixed",
        update_from_known=False,
    )
