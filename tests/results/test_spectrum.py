import pickle
import shlex
from dataclasses import replace

import h5py
import numpy as np
import pytest
import yaml
from astropy.cosmology import WMAP9

from hydra_mpi import InputError, open_spectrum
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.results.spectrum import text
from hydra_mpi.results.spectrum.file import read_origin
from hydra_mpi.results.spectrum.text import exclusion, headline, limit_table, spectrum_lines
from tests.results import made_up_spectrum as made_up
from tests.results.made_up_spectrum import ERROR, ESTIMATE, k_at, observed, result, write


def kinds(spectrum):
    return {notice.kind for notice in spectrum.findings}


def test_what_is_written_is_read_back(tmp_path):
    made = result()
    write(tmp_path, origin="these files")
    spectrum = pickle.loads(pickle.dumps(open_spectrum(tmp_path)))
    for name in [
        "edges",
        "k",
        "estimate",
        "covariance",
        "window",
        "window_k",
        "suspect",
        "detected",
    ]:
        np.testing.assert_array_equal(getattr(spectrum, name), getattr(made, name))
    np.testing.assert_array_equal(spectrum.bandpower, made.draws.bandpower)
    assert list(spectrum.nulls) == ["nights", "times"]
    assert [group.members for group in spectrum.groups] == [g.members for g in observed().groups]
    assert [group.length_m for group in spectrum.groups] == list(made_up.LENGTHS_M)
    np.testing.assert_array_equal(spectrum.groups[1].estimate, ESTIMATE - ERROR)
    assert spectrum.rhat.max() < 1.02 and spectrum.ess_bulk.min() > 300
    assert read_origin(spectrum.path) == "these files"


def test_it_is_read_only_and_holds_no_file_open(tmp_path):
    spectrum = write(tmp_path)
    for values in (
        spectrum.estimate,
        spectrum.k,
        spectrum.nulls["times"],
        spectrum.groups[0].error,
    ):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 0
    with pytest.raises(AttributeError):
        spectrum.estimate = 0
    h5py.File(spectrum.path, "r+").close()


def test_both_limits_in_mK2(tmp_path):
    spectrum = write(tmp_path)
    # Parsons et al. 2014, for a Gaussian beam and no taper, at z = 8.278.
    wavelength_m = 2.998e8 / 153.1e6
    omega_pp = np.pi * (1.03 * wavelength_m / 14 / 2.3548) ** 2
    factor = (1e-23 * wavelength_m**2 / 2.7613e-23) ** 2 * 6235**2 * 1.1536e-5 * 2e5 / omega_pp
    assert spectrum.mK2_factor == pytest.approx(factor, rel=0.01)
    to_delta2 = spectrum.mK2_factor * spectrum.k**3 / (2 * np.pi**2)
    np.testing.assert_allclose(spectrum.delta2_mK2, to_delta2 * spectrum.bandpower)
    np.testing.assert_allclose(
        spectrum.upper_limit_delta2_mK2, np.quantile(spectrum.delta2_mK2, 0.95, axis=(0, 1))
    )
    limits = spectrum.two_sigma_limit_delta2_mK2 / to_delta2
    np.testing.assert_allclose(limits[[made_up.NEGATIVE, made_up.DETECTED]], [0.01, 0.36])


def test_another_cosmology_is_as_if_it_had_been_configured(tmp_path):
    other = write(tmp_path).with_units("WMAP9", {"type": "gaussian", "fwhm_deg": 10})
    settings = {"cosmology": "WMAP9", "beam": {"type": "gaussian", "fwhm_deg": 10}}
    direct = write(tmp_path, result(k=k_at(other.delay_ns, WMAP9)), settings=settings)
    assert other.mK2_factor == direct.mK2_factor
    np.testing.assert_allclose(other.k, direct.k, rtol=1e-3)
    assert not np.allclose(other.k, result().k, rtol=0.02)
    assert "rough model" not in "".join(spectrum_lines(other))


def test_uncalibrated_data_keep_their_units(tmp_path):
    spectrum = write(tmp_path, seen=observed("uncalib"))
    assert spectrum.power_mK2 is spectrum.upper_limit_delta2_mK2 is spectrum.mK2_factor is None
    assert "Band power < " in headline(spectrum)
    assert "uncalibrated" in "\n".join(spectrum_lines(spectrum))


def test_the_table_marks_suspects_and_quotes_no_foreground(tmp_path):
    spectrum = write(tmp_path)
    rows = limit_table(spectrum).rows
    assert [row[-1] for row in rows] == ["foreground-dominated", "", "suspect", "detected", ""]
    assert rows[0][2:-1] == ["–"] * 5
    text = "\n".join(spectrum_lines(spectrum))
    assert "fails the nights' null (9.5 σ). Most excess power is in 0-1-xx@2459861 (80%)" in text
    assert "rough model of a dish" in text
    assert "The limits hold, but read the warnings. 1 bin is suspect." in text
    assert "500–1000 ns" in headline(spectrum)

    lowest_is_suspect = result(suspect=np.arange(5) == made_up.NEGATIVE)
    assert "2000–2500 ns" in headline(write(tmp_path, lowest_is_suspect))


def test_the_2_sigma_limit_is_disowned_where_the_posterior_is_skewed(tmp_path):
    draws = result().draws
    skewed = result(draws=replace(draws, bandpower=2 * draws.bandpower))
    assert "quote the 95%" not in headline(write(tmp_path))
    assert "quote the 95%" in headline(write(tmp_path, skewed))


def test_the_line_that_leaves_members_out_is_a_setting(tmp_path):
    *_, setting = shlex.split(exclusion(write(tmp_path)))
    key, value = setting.split("=")
    assert (key, yaml.safe_load(value)) == ("spectrum.exclude", ["0-1-xx@2459861"])


def test_limits_that_may_be_too_low_are_warned_of(tmp_path):
    draws = result().draws
    assert kinds(write(tmp_path)) == {"suspect", "array_detection_tested"}
    apart = draws.bandpower * np.array([1, 2])[:, None, None]
    cases = {
        "unconverged": result(draws=replace(draws, bandpower=apart)),
        "set_by_prior": result(draws=replace(draws, bandpower=draws.bandpower / 10)),
        "negative": result(estimate=ESTIMATE - 4 * ERROR),
    }
    for kind, made in cases.items():
        spectrum = write(tmp_path, made)
        assert {one.kind: one.severity for one in spectrum.findings}[kind] == Severity.TOO_LOW
        assert "do not quote" in "".join(spectrum_lines(spectrum))


def test_members_notices_are_counted_by_kind(tmp_path):
    odd = Notice("odd", Severity.TOO_HIGH, "It is {much} odd.")
    seen = observed(left_out={"5-6": "a {bad} file"})
    said = [("a", odd(much=1)), ("b", odd(much=2))]
    warnings = write(tmp_path, seen=seen, of_members=said).warnings
    assert "For 2 of 4 members, such as a: It is 1 odd." in warnings
    few = write(tmp_path, seen=seen, of_members=said[1:]).warnings
    assert any("1 of 4 members: It is 2 odd. To leave them out, add b to" in text for text in few)
    assert any("5-6 (a {bad} file)" in text for text in warnings)


def test_other_files_are_neither_read_nor_replaced(tmp_path):
    with pytest.raises(InputError, match="holds no spectrum"):
        open_spectrum(tmp_path)
    path = write(tmp_path).path
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    for attempt in (open_spectrum, write):
        with pytest.raises(InputError, match="newer hydra-mpi"):
            attempt(tmp_path)
    path.write_text("mine")
    with pytest.raises(InputError, match="cannot be read"):
        open_spectrum(tmp_path)
    with pytest.raises(InputError, match="did not write"):
        write(tmp_path)
    assert path.read_text() == "mine"


def test_a_bin_is_quotable_unless_it_is_hidden_or_may_be_too_low(tmp_path):
    low = Notice("low", Severity.TOO_LOW, "It may be too low.")
    assert write(tmp_path).quotable.tolist() == [False, True, True, True, True]
    one = write(tmp_path, notices=[low(bins=[1])])
    assert one.quotable.tolist() == [False, False, True, True, True]
    assert "500–1000" not in text.headline(one) and "1 of the bins" in text.verdict(one)
    every = write(tmp_path, notices=[low])
    assert not every.quotable.any() and "Lowest limit" not in "".join(text.spectrum_lines(every))
