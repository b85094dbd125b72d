"""A small spectrum, and ways to drive it and to compare what it wrote."""

import os
import signal
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import h5py
from numpy.testing import assert_array_equal

from hydra_mpi import open_spectrum
from hydra_mpi.commands.spectrum.status import read_status
from hydra_mpi.workflow.spectrum import reduction
from tests.data.nightly import FIRST_NIGHT, times, write
from tests.run.jobs import Job

#: Two groups, of three baselines and of two.
PAIRS = [(0, 1), (2, 1), (2, 3), (0, 2), (1, 3)]
MEMBERS = 2 * len(PAIRS)
CONFIG = """
data: {files: [night-*.uvh5]}
noise: {variance: 1}
foregrounds: {basis: legendre, modes: 5}
spectrum: {delay_edges_ns: [800, 1600, 2500]}
sampler: {chains: 2, draws: 20, burn_in: 5}
output: {dir: limit}
"""


def name(pair, night):
    return f"{pair}-xx@{FIRST_NIGHT + night}"


def add_night(folder, night, pairs=PAIRS, **options):
    return write(folder / f"night-{night}.uvh5", times(night), pairs, **{"channels": 16} | options)


def make_nights(folder, nights=(1, 2)):
    for night in nights:
        add_night(folder, night)
    (folder / "limit.yaml").write_text(CONFIG)
    return folder


class SpectrumJob(Job):
    def __init__(self, folder, capsys=None, name="limit"):
        super().__init__(folder, capsys, name)
        self.config = self.folder / "limit.yaml"

    def arguments(self, *words):
        return ["spectrum", *super().arguments(*words)[1:]]

    def reduced(self, *words, status=0):
        """Run, and return the names of the members that it reduced."""
        with before_members(lambda count: None) as names:
            assert self.run(*words) == status, self.err
        return names

    def status(self):
        return read_status(self.dir)

    def result(self):
        return numbers(self.dir)

    def members(self):
        return [[one.name for one in group.members] for group in open_spectrum(self.dir).groups]


def numbers(folder):
    """Return every array of a spectrum.h5."""
    found = {}

    def read(name, item):
        if isinstance(item, h5py.Dataset) and item.shape:
            found[name] = item[()]

    with h5py.File(Path(folder) / "spectrum.h5") as file:
        file.visititems(read)
    assert {"bandpower", "estimate", "covariance", "window"} <= found.keys()
    return found


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_array_equal(found[name], values, strict=True, err_msg=name)


@contextmanager
def before_members(action):
    """Call `action(count)` before each member is reduced. Yield the list of their names."""
    reduce, names = reduction.reduce_member, []

    def watched(baseline, group, config, name, correction):
        names.append(name)
        action(len(names))
        return reduce(baseline, group, config, name, correction)

    with patch.object(reduction, "reduce_member", watched):
        yield names


def signal_at(member):
    return before_members(lambda count: count == member and os.kill(os.getpid(), signal.SIGUSR1))
