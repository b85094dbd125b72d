"""Write a simulation: the visibilities, the truth, and a config that analyses them."""

import glob
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hydra_mpi.errors import InputError
from hydra_mpi.outputs import filling
from hydra_mpi.simulate.nights import to_uvdata
from hydra_mpi.simulate.observation import Observation
from hydra_mpi.simulate.settings import SimulationSettings
from hydra_mpi.simulate.truth import truth_path, write_truth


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
    observation = Observation(settings)
    with filling(path.parent) as drafts:
        data, truth, config = (drafts / final.name for final in finals)
        for number, draft in enumerate(night_paths(settings, data)):
            night = observation.stacked(number)
            uvdata = to_uvdata(observation, night, number)
            uvdata.write_uvh5(str(draft), run_check=False)
            if number == 0:
                time_jd = np.unique(uvdata.time_array)
                write_truth(truth, observation.truth(night), settings, uvdata.freq_array, time_jd)
        text = yaml.safe_dump(run_config(settings, path), sort_keys=False, default_flow_style=None)
        config.write_text(text, encoding="utf-8")


def run_config(settings: SimulationSettings, path: Path) -> dict[str, Any]:
    """Return a config that knows where the systematics are and the noise, but not their values."""
    config: dict[str, Any] = {
        "data": {"files": [glob.escape(one.name) for one in night_paths(settings, path)]},
    }
    # Where the noise differs from sample to sample, it is left to be measured.
    if not (settings.noise.follows_autos or settings.gains.errors or settings.gains.antennas):
        config["noise"] = {"variance": settings.noise.variance * settings.nsamples}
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
