"""`hydra-mpi info` describes any files, and its bands can be pasted."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

from hydra_mpi.cli import execute
from tests.data import nightly
from tests.data.arrays import bytes_read, write_array
from tests.data.forms import catalog_of, edit


@pytest.fixture
def info(capsys):
    def printed(*paths):
        assert execute(["info", *map(str, paths)]) == 0
        return capsys.readouterr().out

    return printed


def bands(text):
    return [yaml.safe_load(each) for each in re.findall(r'--set "data.freq_MHz=(.*?)"', text)]


def test_nights_over_the_same_lsts(tmp_path, info):
    paths = [
        nightly.write(tmp_path / f"{n}.uvh5", nightly.times(n, 4, first=-1), channels=64)
        for n in range(3)
    ]
    with h5py.File(paths[1], "r+") as file:
        file["Data/flags"][:, 40] = True
    text = info(tmp_path / "*.uvh5")
    for line in (
        r"Telescope +Line at latitude -30.70°; dish 14 m",
        r"Polarisations +ee = xx",
        r"Units +Jy; pol_convention avg",
        r"Band +150.000 to 162.600 MHz: 64 channels of 200.00 kHz",
        r"Nights +3",
        r"JD 2459116: LST 23.994 to 0.011 h, 4 times of 20 s",
        r"Baselines +3 of 14.6 to 29.2 m, and 0 autocorrelations, from 3 antennas",
        r"14.6 m \(14.6 east, 0.0 north\): 2 baselines",
        r"Flagged +0.5%",
    ):
        assert re.search(line, text), text
    assert bands(text) == [[150.0, 157.6], [158.4, 162.6]]
    assert len(catalog_of(paths[0], freq_MHz=bands(text)[0]).freq_Hz) == 39


def test_files_that_no_run_would_take_together(tmp_path, info):
    times, channels = nightly.times(0, 2), np.arange(24)
    halves = [
        nightly.write(tmp_path / f"{n}.uvh5", times, freq_array=150e6 + 2e5 * (24 * n + channels))
        for n in range(2)
    ]
    other = nightly.write(
        tmp_path / "other.uvh5",
        times,
        freq_array=180e6 - 1e5 * channels,
        vis_units=np.bytes_("K str"),
        telescope_name=np.bytes_("\x1b[2J"),
    )
    text = info(*halves, other)
    assert bands(text) == [[150.0, 159.4], [177.7, 180.0]]
    assert "cannot be analysed together" in text
    assert "\x1b" not in text


def test_unflagged_interference_bounds_a_band(tmp_path, info):
    path = nightly.write(tmp_path / "a.uvh5", nightly.times(0, 10), channels=64)
    with h5py.File(path, "r+") as file:
        file["Data/visdata"][:, 30] += 500
    text = info(path)
    assert len(bands(text)) == 2
    assert not any(low <= 156 <= high for low, high in bands(text))
    assert "interference that is not flagged" in text


def test_only_autocorrelations_and_nothing_unflagged(tmp_path, info):
    path = nightly.write(tmp_path / "a.uvh5", nightly.times(0, 2), pairs=[(1, 1)])
    text = info(edit(path, {"Data/flags": np.logical_not}))
    assert "0, and 1 autocorrelation" in text
    assert "100.0%" in text
    assert not bands(text)


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs Linux's /proc")
def test_it_reads_little_of_a_large_file(tmp_path, info):
    path = write_array(tmp_path / "a.uvh5", antennas=30, times=10, channels=512)
    info(path)  # Imports read files too.
    start = bytes_read()
    info(path)
    assert bytes_read() - start < 0.15 * path.stat().st_size


def test_a_bad_file_is_named(tmp_path, capsys):
    (tmp_path / "empty.uvh5").touch()
    assert execute(["info", str(tmp_path / "empty.uvh5")]) == 2
    assert "empty.uvh5: the file is empty" in capsys.readouterr().err


def test_the_clean_bands_of_real_data(data_dir, info):
    low, high = sorted(bands(info(data_dir / "hera/phase1-53-54.uvh5"))[:2])
    assert high == pytest.approx([150.3, 167.8], abs=0.1)
    assert low[0] == pytest.approx(117, abs=0.5)
    assert 132 <= low[1] < 137
    nights = info(data_dir / "hera/nights-*.uvh5")
    assert bands(nights)[0] == pytest.approx([158.5, 167.9], abs=0.15)
    assert re.search(r"Nights +2.*Baselines +45.*Groups +14", nights, re.DOTALL)
