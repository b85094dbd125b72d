"""The reference files in `$HYDRA_MPI_DATA` or, without it, simulations of the same shape.

docs/developing.md gives each file's public source.
"""

import os
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.timing import Row, show
from hydra_mpi.commands.examples import paper
from hydra_mpi.simulate import SimulationSettings, make_baselines, simulate
from hydra_mpi.simulate.files import night_paths

HERA_KHZ = 97.65625


def reference(name: str) -> Path:
    """Return the path of a reference file, such as `paper/case1.uvh5`."""
    if folder := os.environ.get("HYDRA_MPI_DATA"):
        return Path(folder).resolve() / name
    path = Path(_scratch().name) / name
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        STAND_INS[name](path)
    return path


@cache
def _scratch() -> tempfile.TemporaryDirectory:
    """Return a folder that lasts as long as the process."""
    note = "SIMULATED, since HYDRA_MPI_DATA is not set. The targets are for the real files."
    show([Row("The reference data, HERA's included", note)])
    return tempfile.TemporaryDirectory()


def _faint_sky(**sections: dict) -> SimulationSettings:
    return SimulationSettings.model_validate(
        {"eor": {"bandpower": 1e-6}, "systematics": {"reflections": []}, **sections}
    )


def _hera_baseline(path: Path) -> None:
    band = {"start_MHz": 150.390625, "channels": 179, "spacing_kHz": HERA_KHZ}
    times = {"count": 60, "step_s": 10.74}
    simulate(_faint_sky(array={"antennas": 2}, band=band, times=times), path)


def _hera_nights(path: Path) -> None:
    settings = _faint_sky(
        array={"antennas": 10},
        band={"start_MHz": 158.59375, "channels": 96, "spacing_kHz": HERA_KHZ},
        times={"count": 10, "step_s": 21.47, "nights": 2},
        flags={"fraction": 0},
    )
    even = path.with_name("nights-even.uvh5")
    simulate(settings, even)
    night_paths(settings, even)[1].rename(path.with_name("nights-odd.uvh5"))


def _uncut_simulation(path: Path) -> None:
    values = paper.simulation(paper.CASES[0]).model_dump()
    values["band"]["channels"], values["times"]["count"] = 120, 203
    values["systematics"]["modes"] = []
    simulate(SimulationSettings.model_validate(values), path)


def _foreground_modes(path: Path) -> None:
    np.save(path, np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, 120), 11))[0])


def _paper_truth(path: Path) -> None:
    _, truth = make_baselines(paper.simulation(paper.CASES[0]))[0]
    np.savez(path, eor=truth.eor, systematics=[complex(*parts) for parts in paper.AMPLITUDES])


STAND_INS: dict[str, Callable[[Path], None]] = {
    "hera/phase1-53-54.uvh5": _hera_baseline,
    "hera/nights-even.uvh5": _hera_nights,
    "hera/nights-odd.uvh5": _hera_nights,
    "hydra-pspec/vis-eor-fgs.uvh5": _uncut_simulation,
    "hydra-pspec/fgmodes.npy": _foreground_modes,
    "paper/truth.npz": _paper_truth,
    **{
        f"paper/{case.name}.uvh5": partial(simulate, paper.simulation(case)) for case in paper.CASES
    },
}
