"""The clean file, against pyuvdata's reading of it and against the numbers put into it."""

import numpy as np
import pytest
from pyuvdata import UVData
from pyuvdata.telescopes import KNOWN_TELESCOPES
from pyuvdata.utils import POL_NUM2STR_DICT, conj_pol, polnum2str

from hydra_mpi import InputError
from hydra_mpi.data import Key, polarisation
from hydra_mpi.data.index.geometry import KNOWN_DIAMETERS_M
from hydra_mpi.data.offline import offline
from hydra_mpi.numerics import power, to_delay
from tests.data import forms
from tests.data.forms import at, catalog_of, load_all, part

GIVEN = {"variance": 2.0}


def test_default_is_stokes_i_of_every_cross_correlation(expected, data):
    assert list(expected) == [Key(*pair, "pI") for pair in forms.CROSSES]
    for (ant1, ant2, _), baseline in expected.items():
        hands = data.get_data(ant1, ant2, "xx"), data.get_data(ant1, ant2, "yy")
        np.testing.assert_allclose(baseline.vis, np.mean(hands, axis=0))
        apart = np.subtract(forms.POSITIONS_M[ant2], forms.POSITIONS_M[ant1])
        np.testing.assert_allclose(baseline.uvw_m, apart, atol=1e-6)
        np.testing.assert_allclose(baseline.time_s, forms.STEP_S * np.arange(12), atol=1e-3)
        spectrum = power(to_delay(baseline.vis)).sum(axis=0)
        assert spectrum.argmax() - forms.CHANNELS // 2 == forms.DELAY_BIN
        assert (baseline.latitude_deg, baseline.dish_diameter_m) == pytest.approx((-30.72, 12))
        assert baseline.vis_units == "Jy"


@pytest.mark.parametrize("pair", [(2, 9), (9, 2)])
def test_every_hand_in_either_order_is_what_pyuvdata_gives(clean_file, data, pair):
    found = load_all(clean_file, GIVEN, baselines=[pair], pol=forms.POLS)
    assert len(found) == 4
    for key, baseline in found.items():
        np.testing.assert_array_equal(baseline.vis, data.get_data(*key))
        assert np.sign(baseline.uvw_m[1]) == (1 if pair == (2, 9) else -1)


@pytest.mark.parametrize("pol", ["pI", "pQ", "pU", "pV"])
def test_stokes_parameters_of_a_reversed_pair_are_the_conjugates(clean_file, data, pol):
    forward, backward = load_all(clean_file, GIVEN, baselines=[[2, 5], [5, 2]], pol=pol).values()
    xx, yy, xy, yx = (data.get_data(2, 5, hand) for hand in forms.POLS)
    stokes = {"pI": xx + yy, "pQ": xx - yy, "pU": xy + yx, "pV": -1j * (xy - yx)}
    np.testing.assert_allclose(forward.vis, stokes[pol] / 2)
    np.testing.assert_allclose(backward.vis, forward.vis.conj())


def test_our_tables_are_those_of_pyuvdata():
    assert polarisation.NAMES == POL_NUM2STR_DICT
    for number in polarisation.NAMES:
        assert polarisation.swapped(number) == conj_pol(number)
        for pointing in ("east", "north"):
            assert polarisation.name_of(number, pointing) == polnum2str(
                number, x_orientation=pointing
            )
    known = {name.lower(): each.get("antenna_diameters") for name, each in KNOWN_TELESCOPES.items()}
    assert {name: size for name, size in known.items() if size} == KNOWN_DIAMETERS_M


def test_band_and_lst_ranges_are_inclusive(clean_file, expected):
    whole = expected[2, 5, "pI"]
    hours = whole.lst_rad * 12 / np.pi
    (found,) = load_all(
        clean_file, GIVEN, baselines=[2, 5], freq_MHz=[150.2, 151.1], lst_hours=list(hours[[3, 7]])
    ).values()
    np.testing.assert_array_equal(found.vis, whole.vis[3:8, 2:12])
    assert found.time_s[0] == 0


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"freq_MHz": [150e6, 151e6]}, r"cover 150.000 to 151.500 MHz.*like Hz.*\[150, 151\]"),
        ({"freq_MHz": [0.15, 0.151]}, "like GHz"),
        ({"freq_MHz": [10, 20]}, "no channel. The files cover 150.000 to 151.500 MHz"),
        ({"freq_MHz": [150, 150.01]}, "one channel"),
        ({"baselines": [[2, 7]]}, r"\[2, 7\] is not in the files.*\[2, 5\], \[2, 9\]"),
        ({"lst_hours": [3, 4]}, r"holds no data. The files cover \d+\.\d+ to \d+\.\d+ h"),
        ({"pol": "rr"}, "rr is not in the files. The files hold xx, yy, xy, yx"),
        ({"pol": "ee"}, "do not say where their feeds point"),
        ({"pol": "total"}, "'total' is not a polarisation"),
    ],
)
def test_an_empty_selection_says_what_the_files_hold(clean_file, selection, message):
    with pytest.raises(InputError, match=message):
        catalog_of(clean_file, **selection)


def test_autocorrelations_are_read_only_on_request(clean_file, data, save):
    catalog = catalog_of(clean_file, baselines=[2, 5])
    auto = catalog.load_auto(5, "yy", noise=False)
    np.testing.assert_array_equal(auto.vis, data.get_data(5, 5, "yy"))
    assert catalog.load_auto(7, "yy") is None
    with pytest.raises(InputError, match=r"only autocorrelations.*\[\[5, 5\]\]"):
        catalog_of(save(part(data, bls=[(5, 5)])))


def test_template_is_a_valid_file_of_the_selection(data, save):
    data.integration_time[at(data, (2, 9))[0]] = 7.0
    uneven = part(data, blt_inds=np.setdiff1d(np.arange(data.Nblts), at(data, (2, 5), [3, 4])[0]))
    catalog = catalog_of(save(uneven), baselines=[[2, 5], [9, 2]], freq_MHz=[150.2, 151])
    template = catalog.to_uvdata(catalog.keys)
    assert template.metadata_only
    template.data_array = np.ones((22, 9, 1), complex)
    template.flag_array, template.nsample_array = np.zeros((22, 9, 1), bool), np.ones((22, 9, 1))
    with offline():
        assert template.check(strict_uvw_antpos_check=True)
        again = UVData.from_file(save(template))
    assert again.get_antpairs() == [(2, 5), (9, 2)]
    assert again.get_pols() == ["pI"]
    for key in catalog.keys:
        np.testing.assert_array_equal(again.get_times(key[:2]), catalog.layout(key).time_jd)
    np.testing.assert_array_equal(again.integration_time, [20] * 10 + [7] * 12)
