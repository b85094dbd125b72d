"""The analyses that `inject` makes, and the folder that keeps their estimates."""

import math
import shutil
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Real
from hydra_mpi.store.files import partial_name, read_json, write_json, writing

#: A level's error comes from the scatter between its skies.
FEWEST_SKIES = 2
#: A fainter sky is lost in the rounding of the estimate, and a brighter one in that of the noise.
LEVEL_RANGE = 1e-2, 1e6
_SHAPE = {"spectrum": str, "trials": [[float, int, int, [float]]]}


class Trial(NamedTuple):
    """One analysis of the data with a sky added."""

    #: The sky's band power over the thermal error.
    level: float
    #: Which of that level's skies. No two levels share one.
    sky: int
    sign: int

    @property
    def seed(self) -> tuple[int, int]:
        return zlib.crc32(repr(self.level).encode()), self.sky

    @property
    def sky_name(self) -> str:
        return f"level-{self.level!r}-sky-{self.sky}"

    @property
    def name(self) -> str:
        return f"{self.sky_name}-{'added' if self.sign > 0 else 'subtracted'}"


def plan_trials(levels: str, skies: int) -> list[Trial]:
    """Return the trials that the command line asks for, with each sky's two together."""
    try:
        values = list(dict.fromkeys(map(float, levels.split(","))))
    except ValueError:
        values = [math.nan]
    low, high = LEVEL_RANGE
    if not all(low <= value <= high for value in values):
        raise InputError(
            f"--levels {levels}: give numbers from {low:g} to {high:g} with commas between them, "
            "such as 1,10,100."
        )
    if skies < FEWEST_SKIES:
        raise InputError(f"--skies {skies}: give at least {FEWEST_SKIES}, to measure the error.")
    return [Trial(level, sky, sign) for sky in range(skies) for level in values for sign in (1, -1)]


@dataclass
class TrialStore:
    """`DIR/work/inject`. Each analysis has a folder in `scratch` until its estimate is recorded."""

    folder: Path
    #: A digest of the spectrum that the trials belong to.
    spectrum: str
    #: (bin,) for each finished trial.
    estimates: dict[Trial, Real]

    @classmethod
    def open(cls, folder: Path, spectrum: str) -> "TrialStore":
        """Return the stored trials of that spectrum. Another spectrum's are removed."""
        store = cls(folder, spectrum, {})
        stored = read_json(folder / "trials.json", _SHAPE)
        if stored and stored["spectrum"] == spectrum:
            store.estimates = {Trial(*row[:3]): np.array(row[3]) for row in stored["trials"]}
        else:
            store.keep_only([])
            store._save()
        return store

    @property
    def scratch(self) -> Path:
        return self.folder / "scratch"

    def record(self, trial: Trial, estimate: Real) -> None:
        self.estimates[trial] = estimate
        self._save()

    def keep_only(self, names: Sequence[str]) -> None:
        """Remove the rest of `scratch`. A kill leaves no part of a folder under its own name."""
        with writing(self.scratch):
            self.scratch.mkdir(parents=True, exist_ok=True)
            for path in [path for path in self.scratch.iterdir() if path.name not in names]:
                shutil.rmtree(path.rename(partial_name(self.scratch)), ignore_errors=True)

    def _save(self) -> None:
        rows = [[*trial, values.tolist()] for trial, values in self.estimates.items()]
        write_json(self.folder / "trials.json", {"spectrum": self.spectrum, "trials": rows})
