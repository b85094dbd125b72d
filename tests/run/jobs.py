"""A small run, and ways to drive it and to look at what it stored."""

import os
import signal
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
from numpy.testing import assert_array_equal

from hydra_mpi import open_run
from hydra_mpi.cli import execute
from hydra_mpi.commands.run.status import read_status
from hydra_mpi.data import survey
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model
from hydra_mpi.store.reader import read_checkpoint, read_index
from hydra_mpi.workflow.loading import load_config

KEYS = [(0, 1, "pI"), (0, 2, "pI"), (1, 2, "pI")]
CHAINS, BURN_IN, DRAWS = 2, 4, 12
CONFIG = f"""
data: {{files: [array.uvh5]}}
noise: {{variance: 1e-3}}
foregrounds: {{basis: legendre, modes: 3}}
eor: {{time_model: independent}}
systematics: {{modes: [[4, 0]]}}
sampler: {{chains: {CHAINS}, burn_in: {BURN_IN}, draws: {DRAWS}, seed: 5}}
output: {{dir: run, fields_every: 5}}
"""


def make_data(folder):
    from hydra_mpi.simulate import SimulationSettings, simulate

    settings = SimulationSettings(
        band={"channels": 12},
        times={"count": 8},
        eor={"sky": "independent"},
        foregrounds={"sources": 10, "power": 1.0},
        systematics={"reflections": []},
    )
    simulate(settings, folder / "array.uvh5")
    with h5py.File(folder / "array.uvh5", "r+") as file:
        # With no units there is no cosmology to import, which saves each rank seconds.
        del file["Header/vis_units"]
        file["Header/vis_units"] = np.bytes_("uncalib")
    (folder / "run.yaml").write_text(CONFIG)
    return folder


class Job:
    def __init__(self, folder, capsys=None, name="run"):
        self.folder = Path(folder)
        self.config, self.data = self.folder / "run.yaml", self.folder / "array.uvh5"
        self.dir = self.folder / name
        self.always = []
        self._capsys = capsys

    def command(self, *arguments):
        """Run a command in this process. What it printed is left in `out` and `err`."""
        status = execute(list(map(str, arguments)))
        if self._capsys is not None:
            self.out, self.err = self._capsys.readouterr()
        return status

    def arguments(self, *words):
        """`key=value` words become --set options."""
        options = (("--set", word) if "=" in word else (word,) for word in words)
        flat = [part for option in options for part in option]
        return ["run", self.config, "-o", self.dir, *self.always, *flat]

    def run(self, *words):
        return self.command(*self.arguments(*words))

    def refused(self, *words):
        """Run, expecting one message and no change to the directory. Return the message."""
        before = self.files()
        assert self.run(*words) == 2
        assert self.err.count("\n") == 1 and self.files() == before
        return self.err

    def files(self):
        return {path: path.read_bytes() for path in self.dir.rglob("*") if path.is_file()}

    def status(self):
        return read_status(self.dir)

    @contextmanager
    def editing(self, key):
        """Yield the file's data group, and the rows of a baseline."""
        with h5py.File(self.data, "r+") as file:
            pairs = np.stack([file[f"Header/ant_{side}_array"] for side in (1, 2)], axis=1)
            yield file["Data"], np.flatnonzero((pairs == key[:2]).all(axis=1))

    def sample_directly(self, *overrides):
        config, _ = load_config([str(self.config)], None, overrides)
        catalog, chains = survey(config), {}
        for key in catalog.keys:
            model = build_model(catalog.load(key), config)
            for number in range(config.sampler.chains):
                chain = Chain(model, config, number)
                iterations = config.sampler.burn_in + config.sampler.draws
                draws = [draw for _ in range(iterations) if (draw := chain.advance())]
                stacked = {n: np.stack([d[n] for d in draws if n in d]) for n in draws[0]}
                moments = {n: v for n, v in chain.snapshot().items() if n.startswith("moments")}
                chains[key, number] = stacked | moments
        return chains

    def stored(self):
        found = {
            (key, number): read_checkpoint(self.dir, entries, streams=("draws", "fields"))
            for key, chains in read_index(self.dir).items()
            for number, entries in chains.items()
        }
        return {name: one.snapshot | one.draws for name, one in found.items() if one is not None}

    def assert_stored(self, expected):
        stored = self.stored()
        assert stored.keys() == expected.keys()
        for name, arrays in expected.items():
            for column, values in arrays.items():
                assert_array_equal(stored[name][column], values, strict=True)

    def assert_gathered(self, expected):
        run = open_run(self.dir)
        assert list(run) == sorted({key for key, _ in expected})
        for key, posterior in run.items():
            chains = [arrays for (owner, _), arrays in sorted(expected.items()) if owner == key]
            for name in ("bandpower", "systematics", "chisq", "log_posterior", "eor"):
                assert_array_equal(getattr(posterior, name), [chain[name] for chain in chains])


@contextmanager
def during_iterations(action):
    """Call `action(chain, count)` before each iteration. Yield the list of the chains."""
    advance, seen = Chain.advance, []

    def watched(chain):
        seen.append(chain)
        action(chain, len(seen))
        return advance(chain)

    with patch.object(Chain, "advance", watched):
        yield seen


def counting():
    return during_iterations(lambda chain, count: None)


def signal_at(iteration, number=signal.SIGUSR1):
    return during_iterations(lambda _, count: count == iteration and os.kill(os.getpid(), number))
