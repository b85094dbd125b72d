"""Files that are each right, but do not agree, give the right spectrum or one clear error."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from pyuvdata import AiryBeam, ShortDipoleBeam, UVData

from hydra_mpi import InputError, estimate_spectrum, open_spectrum
from hydra_mpi.cli import execute
from hydra_mpi.model.beam import _areas
from tests.spectrum.jobs import before_members

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORED = Path(__file__).parents[1] / "released/v2-spectra"
NAMES = "sky.uvh5", "sky.night2.uvh5"


@pytest.fixture
def nights():
    return [UVData.from_file(STORED / name) for name in NAMES]


def test_antennas_that_are_numbered_otherwise_are_named(nights):
    swapped, second = np.array([0, 2, 1]), nights[1]
    second.telescope.antenna_numbers = swapped[second.telescope.antenna_numbers]
    second.ant_1_array, second.ant_2_array = swapped[[second.ant_1_array, second.ant_2_array]]
    with pytest.raises(InputError, match=r"do not mean the same by antennas \[0, 1\]"):
        estimate_spectrum(nights)


def test_one_files_convention_is_not_taken_for_all(nights):
    nights[0].polarization_array = nights[1].polarization_array = np.array([-5])
    nights[0].pol_convention, nights[1].pol_convention = "sum", None
    with pytest.raises(InputError, match=r"data_sets\[1\] states none.*data.pol_convention"):
        estimate_spectrum(nights)


def test_units_and_conjugation_can_be_stated(nights):
    right = estimate_spectrum(nights, sampler={"draws": 20})
    for night in nights:
        night.vis_units, night.data_array = "uncalib", night.data_array.conj()
    data = {"vis_units": "Jy", "conjugate": True}
    stated = estimate_spectrum(nights, data=data, sampler={"draws": 20})
    assert stated.upper_limit_delta2_mK2 == pytest.approx(right.upper_limit_delta2_mK2)


def test_a_power_beams_two_components_are_added():
    grid = {"freq_array": np.array([150e6]), "beam_type": "efield"}
    grid |= {"axis1_array": np.radians(np.arange(0, 360, 15.0))}
    grid |= {"axis2_array": np.radians(np.arange(0, 90.1, 2))}
    beam, dish = ShortDipoleBeam().to_uvbeam(**grid), AiryBeam(diameter=14.0).to_uvbeam(**grid)
    beam.data_array = beam.data_array * dish.data_array[0, 0]
    total, apart = (
        _areas(beam.efield_to_power(keep_basis_vector=keep, inplace=False), "xx", "")[1]
        for keep in (False, True)
    )
    assert apart == pytest.approx(total)


def test_a_file_that_is_replaced_during_a_job_is_not_mixed_in(nights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in NAMES:
        shutil.copy2(STORED / name, name)
    nights[1].data_array *= 2
    command = ["spectrum", *NAMES, "--set=sampler.draws=20", "-o"]
    assert execute([*command, "clean"]) == 0
    with before_members(lambda count: count == 1 and nights[1].write_uvh5(NAMES[1], clobber=True)):
        assert execute([*command, "limit"]) == 3
    assert "changed since" in " ".join(open_spectrum("limit").left_out.values())
    shutil.copy2(STORED / NAMES[1], NAMES[1])
    assert execute([*command, "limit"]) == 0
    assert (open_spectrum("limit").estimate == open_spectrum("clean").estimate).all()
