"""The uvh5 export takes whatever a run took."""

import numpy as np
import pytest
from hera_pspec import pstokes
from hera_pspec.pspecbeam import PSpecBeamGauss
from pyuvdata import UVData

from hydra_mpi import open_run
from hydra_mpi.cli import execute
from hydra_mpi.data.offline import offline
from tests.data import forms

QUICK = [
    *("--set", "sampler={chains: 1, draws: 2, burn_in: 0, seed: 1}"),
    *("--set", "eor.time_model=independent"),
    *("--set", "foregrounds.modes=2"),
]
pytestmark = pytest.mark.filterwarnings("ignore")


def run(folder, *parts, settings=()):
    folder.mkdir(exist_ok=True)
    paths = [str(forms.save(data, folder / f"{n}.uvh5")) for n, data in enumerate(parts)]
    assert execute(["run", *paths, "-o", str(folder / "run"), *QUICK, *settings]) == 0
    return open_run(folder / "run")


def exported(folder, **options):
    path = folder / "clean.uvh5"
    assert execute(["export", str(folder / "run"), "--format", "uvh5", "-o", str(path)]) == 0
    with offline():
        return UVData.from_file(path, **options)


@pytest.fixture
def data():
    return forms.part(forms.clean(), bls=[(2, 5)])


def test_a_formed_stokes_parameter_has_hera_pspecs_nsamples(tmp_path, data):
    data.nsample_array[..., 1] = 3
    run(tmp_path, data)
    theirs = pstokes.construct_pstokes(data, data, "pI").nsample_array
    np.testing.assert_allclose(exported(tmp_path).nsample_array, theirs)


def test_a_folder_that_is_not_ascii(tmp_path, data):
    run(folder := tmp_path / "données", data)
    assert r"donn\xe9es" in exported(folder).history


def test_files_that_list_only_their_own_antennas(tmp_path):
    whole = forms.clean()
    run(tmp_path, *(forms.part(whole, bls=[b], keep_all_metadata=False) for b in [(2, 5), (5, 9)]))
    found = exported(tmp_path, strict_uvw_antpos_check=True)
    assert found.get_antpairs() == [(2, 5), (5, 9)]
    np.testing.assert_allclose(found.telescope.antenna_positions, whole.telescope.antenna_positions)


def test_brightness_temperatures(tmp_path, data):
    beam = ["--set", "beam={type: gaussian, fwhm_deg: 9}"]
    (in_jansky,) = run(tmp_path / "Jy", data, settings=beam).values()
    theirs = PSpecBeamGauss(np.radians(9), data.freq_array)
    mK_per_Jy = theirs.Jy_to_mK(data.freq_array).mean()
    data.data_array *= mK_per_Jy
    data.vis_units = "mK"
    (in_mK,) = run(tmp_path, data, settings=beam).values()
    assert "uncalibrated" not in in_mK.units_note
    assert in_mK.mK2_factor * mK_per_Jy**2 == pytest.approx(in_jansky.mK2_factor, rel=2e-3)
    assert exported(tmp_path, run_check=False).vis_units == "mK"
