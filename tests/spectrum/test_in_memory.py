"""`estimate_spectrum` is the command, with no MPI and no folder."""

from pathlib import Path

import numpy as np
import pytest
from pyuvdata import UVData

from hydra_mpi import InputError, estimate_spectrum, open_spectrum
from hydra_mpi.cli import execute
from tests.spectrum.jobs import assert_same, numbers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORED = Path(__file__).parents[1] / "released/v2-spectra"
NIGHTS = [str(STORED / name) for name in ("sky.uvh5", "sky.night2.uvh5")]


def arrays(spectrum):
    return {name: values for name, values in spectrum._arrays.items() if values.shape}


def test_paths_and_objects_give_the_numbers_of_the_command(tmp_path):
    first, second = NIGHTS
    assert execute(["spectrum", *NIGHTS, "-o", str(tmp_path), "--set=sampler.draws=20"]) == 0
    held = UVData.from_file(first)
    before = held.data_array.copy()
    spectrum = estimate_spectrum(STORED / "sky*.uvh5", sampler={"draws": 20})
    assert_same(arrays(spectrum), numbers(tmp_path))
    assert spectrum.findings == open_spectrum(tmp_path).findings
    # pyuvdata's reader rounds the metadata otherwise than ours.
    mixed = estimate_spectrum([held, second], sampler={"draws": 20})
    assert mixed.bandpower == pytest.approx(spectrum.bandpower, rel=1e-9)
    np.testing.assert_array_equal(held.data_array, before)


@pytest.mark.slow
def test_the_real_nights_give_the_numbers_of_the_command(data_dir, tmp_path):
    files = [str(data_dir / f"hera/nights-{half}.uvh5") for half in ("even", "odd")]
    band = "--set=data.freq_MHz=[158.5, 167.9]"
    assert execute(["spectrum", *files, "-o", str(tmp_path), band]) == 0
    nights = list(map(UVData.from_file, files))
    spectrum = estimate_spectrum(nights, data={"freq_MHz": [158.5, 167.9]})
    assert_same(arrays(spectrum), numbers(tmp_path))


@pytest.mark.parametrize(
    ("data_sets", "sections", "words"),
    [
        ([], {}, "empty"),
        (np.ones(3), {}, r"data_sets\[0\] is a ndarray"),
        (UVData(), {}, "no visibilities"),
        ("absent.uvh5", {}, "no such file"),
        ("a.uvh5", {"data": {"files": ["b.uvh5"]}}, "data.files"),
        ("a.uvh5", {"specturm": {}}, "specturm"),
    ],
)
def test_bad_input_is_refused_by_name(data_sets, sections, words):
    with pytest.raises(InputError, match=words):
        estimate_spectrum(data_sets, **sections)
