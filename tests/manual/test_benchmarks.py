"""An outsider, who has no reference data, can reach and run the benchmarks."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest

import benchmarks
from benchmarks import problems, reference

SOURCES = {path.stem: path.read_text() for path in Path(benchmarks.__file__).parent.glob("*.py")}


def test_every_benchmark_can_be_named():
    measuring = {name for name, source in SOURCES.items() if "\ndef measure(" in source}
    assert set(benchmarks.TIMINGS + benchmarks.STUDIES) == measuring - {"speed_timer"}


def test_only_one_module_looks_for_the_reference_data():
    looks = re.compile(r"environ\S*\"HYDRA_MPI_DATA")
    assert [name for name, source in SOURCES.items() if looks.search(source)] == ["reference"]


@pytest.fixture
def no_data(monkeypatch):
    monkeypatch.delenv("HYDRA_MPI_DATA", raising=False)
    reference._scratch.cache_clear()


@pytest.mark.slow
def test_a_simulation_stands_in_and_says_so(no_data, capsys):
    model, _ = problems.hera("independent")
    assert model.baseline.shape == (60, 179)
    assert "SIMULATED" in capsys.readouterr().out


@pytest.mark.slow
def test_each_stand_in_has_the_shape_that_is_analysed(no_data):
    def shape(name):
        with h5py.File(reference.reference(name)) as file:
            return tuple(file["Header"][key][()] for key in ("Nbls", "Ntimes", "Nfreqs"))

    assert shape("hera/nights-odd.uvh5") == shape("hera/nights-even.uvh5") == (55, 10, 96)
    assert shape("hydra-pspec/vis-eor-fgs.uvh5") == (3, 203, 120)
    assert shape("paper/case3.uvh5") == (3, 80, 60)
    assert np.load(reference.reference("hydra-pspec/fgmodes.npy")).shape == (120, 12)
    assert np.load(reference.reference("paper/truth.npz"))["eor"].shape == (80, 60)
