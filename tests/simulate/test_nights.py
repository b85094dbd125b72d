"""Simulations in memory, their truth files, and what a release simulated."""

import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from pyuvdata import UVData

from hydra_mpi.config.messages import all_keys
from hydra_mpi.numerics import power
from hydra_mpi.simulate import SimulationSettings, simulate, simulate_nights
from hydra_mpi.simulate.truth import load_truth
from tests.simulate.making import SMALL

ROOT = Path(__file__).parents[2]


def test_a_releases_settings_give_its_visibilities_and_its_truth_opens():
    folder = ROOT / "tests/released/v2-spectra"
    with h5py.File(folder / "sky.truth.h5") as file:
        assert file.attrs["format_version"] == 1
        settings = SimulationSettings(**json.loads(file["settings"][()]))
    nights, truth = simulate_nights(settings)
    for night, name in zip(nights, ("sky.uvh5", "sky.night2.uvh5"), strict=True):
        with h5py.File(folder / name) as file:
            np.testing.assert_allclose(night.data_array, file["Data/visdata"], rtol=1e-10)
            assert np.array_equal(night.flag_array, file["Data/flags"])
    stored = load_truth(folder / "sky.truth.h5", (0, 1, "pI"))
    assert stored.eor == pytest.approx(truth.baselines[0, 1, "pI"].eor)
    assert (stored.added, stored.noise_variance) == (None, settings.noise.variance)


def test_the_files_hold_what_memory_does_and_the_truth_explains_them(tmp_path):
    faults = {
        "times": {"count": 10, "nights": 2},
        "autos": {"level_Jy": 1e4},
        "noise": {"follows_autos": True},
        "dishes": {"stated_diameter_m": 12},
        "gains": {"antennas": {"antenna": 1, "amplitude": 0.4}},
        "coupling": {"amplitude": 0.01},
        "stack": {"nights": 3},
    }
    settings = SimulationSettings(**SMALL | faults)
    simulate(settings, tmp_path / "a.uvh5")
    nights, truth = simulate_nights(settings)
    second = UVData.from_file(tmp_path / "a.night2.uvh5")
    assert np.array_equal(second.data_array, nights[1].data_array)
    assert set(second.telescope.antenna_diameters) == {12}

    stored = load_truth(tmp_path / "a.truth.h5", (1, 0, "pI"))
    noise = second.get_data(1, 0) - stored.gain * (stored.eor + stored.foreground) - stored.added
    autos = abs(second.get_data(0, 0) * second.get_data(1, 1))
    radiometer = autos / (90 * 200e3 * second.get_nsamples(0, 1))
    assert power(noise).mean() == pytest.approx(0.16e-3 / 3, rel=0.2)
    assert radiometer.mean() == pytest.approx(stored.noise_variance, rel=1e-3)
    assert radiometer.mean() == pytest.approx(0.16e-3 / 3, rel=0.01)
    with h5py.File(tmp_path / "a.truth.h5") as file:
        assert np.array_equal(file["faults/coupling"], truth.faults["coupling"])
        assert file["faults/gains"].shape == (6, 4, 1, 1)
    assert "noise" not in yaml.safe_load((tmp_path / "a.yaml").read_text())


def test_autocorrelations_can_be_left_out():
    (night,), _ = simulate_nights(SimulationSettings(**SMALL, autos={"write": False}))
    assert night.Nbls == 6 and (night.ant_1_array != night.ant_2_array).all()


def test_the_docs_name_every_key_and_their_examples_are_valid():
    page = (ROOT / "docs/simulate.md").read_text("utf-8")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    assert {name for key in all_keys(SimulationSettings) for name in key.split(".")} <= words
    examples = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    for text in (*examples, (ROOT / "benchmarks/mock.yaml").read_text("utf-8")):
        assert SimulationSettings(**yaml.safe_load(text)) != SimulationSettings()
