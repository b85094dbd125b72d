"""The array's exports, read back by the programs that they are for."""

import csv

import numpy as np
import pytest
import yaml

from hydra_mpi.cli import execute
from tests.results.made_up_spectrum import FOREGROUND, SUSPECT, observed, write

QUOTED = slice(FOREGROUND + 1, None)
FORMATS = ("uvpspec", "eor-limits", "csv", "arviz")


@pytest.fixture(scope="module")
def spectrum(tmp_path_factory):
    return write(tmp_path_factory.mktemp("limit"), seen=observed(telescope="HERA"))


def export(spectrum, format, path, *more):
    return execute(
        ["export", str(spectrum.path.parent), "--format", format, "-o", str(path), *more]
    )


def read_uvpspec(spectrum, folder):
    import hera_pspec

    assert export(spectrum, "uvpspec", folder / "limit.h5") == 0
    uvp = hera_pspec.UVPSpec()
    uvp.read_hdf5(str(folder / "limit.h5"))
    return uvp


@pytest.mark.slow
@pytest.mark.parametrize("cosmology", ["Planck18", "WMAP9"])
def test_hera_pspec_reads_equal_values(tmp_path, cosmology):
    spectrum = write(tmp_path, settings={"cosmology": cosmology})
    uvp = read_uvpspec(spectrum, tmp_path)
    (key,), factor = uvp.get_all_keys(), spectrum.mK2_factor
    assert key[2] == ("xx", "xx")
    assert uvp.units == "(mK)^2 h^-3 Mpc^3"
    assert uvp.cosmo.h == pytest.approx(spectrum.little_h)
    np.testing.assert_allclose(uvp.get_kparas(0), spectrum.k[QUOTED], rtol=1e-8)
    np.testing.assert_allclose(uvp.get_data(key)[0], factor * spectrum.estimate[QUOTED])
    np.testing.assert_allclose(uvp.get_cov(key)[0], factor**2 * spectrum.covariance[QUOTED, QUOTED])
    np.testing.assert_array_equal(uvp.get_stats("suspect", key)[0], spectrum.suspect[QUOTED])
    assert "Suspect: k = " in uvp.history
    uvp.write_hdf5(str(tmp_path / "again.h5"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Converting to Delta")
def test_pspec_likelihood_peaks_at_the_weighted_mean(spectrum, tmp_path):
    from astropy import units
    from pspec_likelihood import DataModelInterface, Gaussian

    model = DataModelInterface.from_uvpspec(
        read_uvpspec(spectrum, tmp_path),
        theory_model=lambda z, k, power: power[0] * k**3 / (2 * np.pi**2) * units.mK**2,
        theory_uses_spherical_k=True,
        theory_uses_little_h=True,
    )
    # It takes the band to end one channel after the last, so its centre is half a channel higher.
    assert model.redshift == pytest.approx(1420405751.768 / (spectrum.freq_Hz.mean() + 1e5) - 1)
    delta2 = (spectrum.estimate * spectrum.delta2_factor)[QUOTED]
    np.testing.assert_allclose(model.power_spectrum.value, delta2, rtol=1e-7)

    weights = np.linalg.inv(spectrum.covariance[QUOTED, QUOTED]).sum(axis=0)
    mean, error = weights @ spectrum.estimate[QUOTED] / weights.sum(), weights.sum() ** -0.5
    likelihood = Gaussian(model=model)
    below, peak, above = (
        likelihood.loglike([spectrum.mK2_factor * (mean + n * error)], []) for n in (-1, 0, 1)
    )
    assert [peak - below, peak - above] == pytest.approx([0.5, 0.5], abs=1e-4)


def test_eor_limits_has_that_programs_fields(spectrum, tmp_path):
    assert export(spectrum, "eor-limits", tmp_path / "limit.yaml") == 0
    read = yaml.safe_load((tmp_path / "limit.yaml").read_text("ascii"))
    assert list(read) == ["telescope", "author", "year", "doi", "notes", "data"]
    assert (read["telescope"], read["author"], read["doi"]) == ("HERA", "", "")
    data = {name: np.array(values) for name, values in read["data"].items()}
    np.testing.assert_array_equal(data["delta_squared"], [spectrum.upper_limit_delta2_mK2[QUOTED]])
    np.testing.assert_array_equal(data["k"], [spectrum.k[QUOTED]])
    for axis in "kz":
        assert ((data[f"{axis}_lower"] < data[axis]) & (data[axis] < data[f"{axis}_upper"])).all()
    assert any(f"Suspect: k = {spectrum.k[SUSPECT]:.3f}" in note for note in read["notes"])


def test_csv_marks_each_bin_and_gives_no_limit_in_the_foregrounds(spectrum, tmp_path):
    assert export(spectrum, "csv", tmp_path / "limit.csv") == 0
    rows = list(csv.DictReader((tmp_path / "limit.csv").read_text("utf-8").splitlines()))
    assert [row["suspect"] == "True" for row in rows] == spectrum.suspect.tolist()
    assert [float(row["estimate"]) for row in rows] == spectrum.estimate.tolist()
    limits = [float(row["upper_limit_delta2_mK2"]) for row in rows[QUOTED]]
    np.testing.assert_allclose(limits, spectrum.upper_limit_delta2_mK2[QUOTED])
    assert {cell for name, cell in rows[FOREGROUND].items() if "limit" in name} == {""}


def test_arviz_reads_the_draws(spectrum, tmp_path):
    import arviz

    assert export(spectrum, "arviz", tmp_path / "limit.nc") == 0
    read = arviz.from_netcdf(tmp_path / "limit.nc")
    np.testing.assert_array_equal(read.posterior["delta2_mK2"], spectrum.delta2_mK2)
    np.testing.assert_array_equal(read.constant_data["suspect"], spectrum.suspect)
    np.testing.assert_allclose(arviz.rhat(read)["bandpower"], spectrum.rhat)


@pytest.mark.parametrize("format", FORMATS)
def test_only_an_earlier_export_is_replaced(spectrum, tmp_path, format):
    path = tmp_path / "out"
    statuses = [export(spectrum, format, path, *more) for more in ([], [], ["--overwrite"])]
    assert statuses == [0, 2, 0]
    path.write_text("mine")
    for kept in (path, spectrum.path):
        before = kept.read_bytes()
        assert export(spectrum, format, kept, "--overwrite") == 2
        assert kept.read_bytes() == before


def test_what_cannot_be_exported_says_why(tmp_path, capsys):
    spectrum = write(tmp_path, seen=observed("uncalib"))
    for format, cause in {"uvpspec": "uncalibrated", "uvh5": "is for a run"}.items():
        assert export(spectrum, format, tmp_path / "out") == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert export(spectrum, "csv", tmp_path / "out") == 0
