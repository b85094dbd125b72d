"""Each form that real files take gives the clean file's result, or one message with the cause."""

import socket
import warnings
from unittest import mock

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.utils import iers

from hydra_mpi import InputError
from hydra_mpi.data import Key
from hydra_mpi.data.formats import uvdata
from hydra_mpi.data.offline import offline
from hydra_mpi.errors import UnusableBaseline
from tests.data import forms
from tests.data.forms import assert_same, at, catalog_of, edit, load_all, part, times_of

GIVEN = {"variance": 2.0}
FIRST = Key(2, 5, "pI")


def windowed(data, split):
    data.flex_spw_id_array = (np.arange(data.Nfreqs) >= split).astype(int)
    data.spw_array, data.Nspws = np.array([0, 1]), 2
    return data


def oriented(data, pointing):
    data.telescope.set_feeds_from_x_orientation(pointing, feeds=["x", "y"])
    return data


@pytest.mark.parametrize(
    "form",
    [
        forms.descending,
        forms.shuffled,
        forms.conjugated,
        forms.mirrored,
        forms.reordered_pols,
        forms.phased,
        forms.lst_crosses_zero,
    ],
)
def test_storage_order_and_signs_change_nothing(form, data, save, clean_file):
    assert_same(load_all(save(form(data)), **forms.PROBE), forms.probe(clean_file))


def test_the_comparison_sees_a_conjugation(data, save, expected):
    data.data_array = data.data_array.conj()
    with pytest.raises(AssertionError):
        assert_same(load_all(save(data)), expected)


def test_the_old_layout_of_uvh5(data, save, expected):
    assert_same(load_all(forms.in_old_shapes(save(data))), expected)


class TestChannels:
    def test_two_windows_are_listed_and_either_can_be_chosen(self, data, save, clean_file):
        path = save(part(windowed(data, 8), freq_chans=[*range(6), *range(8, 16)]))
        listed = r"data.freq_MHz.*\[150.0000, 150.5000\] \(6 channels\), \[150.8000, 151.5000\]"
        with pytest.raises(InputError, match=listed):
            catalog_of(path)
        band = [150.8, 151.5]
        assert_same(load_all(path, freq_MHz=band), load_all(clean_file, freq_MHz=band))

    def test_windows_that_abut_are_one(self, data, save, expected):
        assert_same(load_all(save(windowed(data, 8))), expected)

    @pytest.mark.parametrize("spacing", [1.3e5, 2e5])
    def test_uneven_channels_are_listed(self, data, save, spacing):
        data.freq_array = np.append(forms.FREQ_HZ[:10], 150.9e6 + spacing * np.arange(1, 7))
        data.channel_width[10:] = spacing
        with pytest.raises(InputError, match=r"uneven.*\[150.0000, 150.9000\] \(10 channels\)"):
            catalog_of(save(data))

    def test_missing_channels_are_flagged(self, data, save):
        missing = [1, 6, 7]
        path = save(part(data, freq_chans=np.setdiff1d(np.arange(16), missing)))
        data.flag_array[:, missing] = True
        assert_same(load_all(path), load_all(save(data)))
        assert "3 of the band's 16 channels are missing" in catalog_of(path).notices[0]

    def test_missing_channels_stay_flagged_whatever_the_overrides(self, data, save, tmp_path):
        np.save(tmp_path / "flags.npy", np.zeros((12, 16), bool))
        np.save(tmp_path / "noise.npy", np.ones((12, 16)))
        path = save(part(data, freq_chans=np.delete(np.arange(16), 6)))
        noise = GIVEN | {"added": tmp_path / "noise.npy"}
        catalog = catalog_of(path, noise, flags=tmp_path / "flags.npy", ignore_nsamples=True)
        assert np.flatnonzero(~catalog.load(FIRST).weights.all(axis=0)).tolist() == [6]

    def test_a_polarisation_in_each_window(self, data, save, expected):
        data.convert_to_flex_pol()
        assert_same(load_all(save(data)), expected)

    def test_widths_set_the_noise_and_spacings_the_axes(self, data, save, expected):
        data.channel_width /= 2
        data.integration_time /= 4
        found = load_all(save(data))
        assert_same(found, expected)
        assert found[FIRST].noise["factor"] == pytest.approx(expected[FIRST].noise["factor"] / 8)
        np.testing.assert_array_equal(found[FIRST].delay_ns, expected[FIRST].delay_ns)
        assert "times what the autocorrelations predict" in found[FIRST].notices[-1].text


class TestRows:
    def test_each_baseline_has_its_own_times(self, data, save, clean_file):
        kept = {(2, 5): np.arange(12), (2, 9): [0, 1, 2, 6, 7, 11], (5, 9): [4]}
        rows = np.concatenate([at(data, pair, times)[0] for pair, times in kept.items()])
        found = load_all(save(forms.shuffled(part(data, blt_inds=rows))), GIVEN)
        for key, whole in load_all(clean_file, GIVEN).items():
            times = kept[key[:2]]
            np.testing.assert_array_equal(found[key].vis, whole.vis[times])
            np.testing.assert_allclose(
                found[key].time_s, whole.time_s[times] - whole.time_s[times[0]]
            )

    def test_averaged_baselines_take_their_noise_from_faster_autos(self, data, save, expected):
        slow = np.flatnonzero((data.ant_1_array == 2) & (data.ant_2_array == 5))
        odd, even = slow[1::2], slow[::2]
        for values in (data.time_array, data.lst_array, data.data_array):
            values[even] = (values[even] + values[odd]) / 2
        data.integration_time[even] *= 2
        path = save(part(data, blt_inds=np.setdiff1d(np.arange(data.Nblts), odd)))
        found, whole = catalog_of(path).load(FIRST), expected[FIRST]
        radiometer = whole.weights * whole.noise["factor"]
        np.testing.assert_allclose(found.weights, radiometer[::2] + radiometer[1::2], rtol=1e-3)
        assert "taken from the autocorrelations as they are" in found.notices[0].text

    def test_a_pair_stored_in_both_orders(self, data, save, clean_file):
        path = save(forms.conjugated(data, np.arange(data.Nblts // 2)))
        assert_same(load_all(path, pol="xy"), load_all(clean_file, pol="xy"))

    def test_a_row_stored_twice_is_named(self, data, save):
        rows = at(data, (2, 5))[0]
        data.time_array[rows[3]] = data.time_array[rows[2]]
        with pytest.raises(InputError, match=r"0.uvh5.*baseline \(2, 5\) at JD .* twice"):
            catalog_of(save(data))


class TestManyFiles:
    @pytest.mark.parametrize("axis", ["times", "freq_chans", "bls", "polarizations"])
    def test_split_in_any_order(self, axis, data, save, expected):
        values = {
            "times": times_of(data),
            "freq_chans": np.arange(16),
            "bls": data.get_antpairs(),
            "polarizations": forms.POLS,
        }[axis]
        paths = [save(part(data, **{axis: values[start::3]})) for start in (2, 0, 1)]
        assert_same(load_all(paths), expected)

    def test_globs_and_repeats(self, data, tmp_path, expected):
        folder = tmp_path / "night [1] a"
        folder.mkdir()
        for half, times in enumerate(np.split(times_of(data), 2)):
            forms.save(part(data, times=times), folder / f"zen.{half}.uvh5")
        assert_same(load_all([folder / "zen.*.uvh5", folder / "zen.0.uvh5"]), expected)

    def test_an_overlap_is_named(self, data, save):
        times = times_of(data)
        paths = (
            save(part(data, times=times[:7]), "a.uvh5"),
            save(part(data, times=times[6:]), "b.uvh5"),
        )
        with pytest.raises(InputError, match=rf"a.uvh5 and .*b.uvh5 overlap.*JD {times[6]:.5f}"):
            catalog_of(paths)

    @pytest.mark.parametrize("offset_s", [0, 3, 10.5])
    def test_two_nights_of_the_same_lsts_are_named(self, data, save, clean_file, offset_s):
        data.time_array += forms.SIDEREAL_DAY + offset_s / 86400
        data.lst_array += offset_s * 7.292e-5
        data.select(times=times_of(data)[4:], run_check=False)
        with pytest.raises(InputError, match=r"overlap in LST.*clean.uvh5.*bin the nights"):
            catalog_of([clean_file, save(data)])

    @pytest.mark.parametrize(
        ("name", "value", "cause"),
        [("vis_units", "K str", "units"), ("pol_convention", "sum", "pol_convention")],
    )
    def test_files_that_contradict_each_other(self, data, save, name, value, cause):
        first, second = (part(data, times=times) for times in np.split(times_of(data), 2))
        setattr(second, name, value)
        with pytest.raises(InputError, match=f"0.uvh5 and .*1.uvh5 differ in {cause}"):
            catalog_of([save(first), save(second)])

    def test_a_baseline_without_the_polarisation_is_skipped(self, data, save):
        paths = save(part(data, bls=[(2, 5)])), save(part(data, bls=[(2, 9)], polarizations=["xx"]))
        with pytest.raises(UnusableBaseline, match="pI for other baselines"):
            catalog_of(paths).load(Key(2, 9, "pI"))


class TestTimes:
    def test_gaps_keep_the_true_spacing(self, data, save):
        kept = np.array([0, 1, 2, 7, 8, 11])
        layout = catalog_of(save(part(data, times=times_of(data)[kept]))).layout(FIRST)
        np.testing.assert_allclose(layout.time_s, forms.STEP_S * kept, atol=1e-3)

    def test_lst_is_unwrapped_and_can_be_chosen_across_zero(self, data, save):
        path = save(forms.lst_crosses_zero(data))
        assert (np.diff(catalog_of(path).layout(FIRST).lst_rad) > 0).all()
        assert catalog_of(path, lst_hours=[23.99, 0.01]).layout(FIRST).shape == (4, 16)

    def test_dates_that_jump(self, data, save, expected):
        found = load_all(save(forms.lst_crosses_zero(forms.dates_jump(data))))
        assert_same(found, expected, dates=False)

    def test_lst_bins_each_from_another_night(self, data, save, expected):
        nights = np.random.default_rng(0).integers(3, size=12)
        data.time_array += nights[np.searchsorted(times_of(data), data.time_array)]
        assert_same(load_all(save(data)), expected, dates=False)

    @pytest.mark.parametrize("stored", [None, np.zeros(72)])
    def test_absent_lsts_are_computed(self, data, save, expected, stored):
        found = load_all(edit(save(data), {"Header/lst_array": stored}))
        np.testing.assert_allclose(found[FIRST].lst_rad, expected[FIRST].lst_rad, atol=1e-9)


class TestPolarisations:
    @pytest.mark.parametrize(("pointing", "name"), [("east", "ee"), ("north", "nn")])
    def test_compass_names_follow_the_feeds(self, data, save, clean_file, pointing, name):
        xx = load_all(clean_file, pol="xx")
        old = edit(save(data), {"Header/x_orientation": np.bytes_(pointing[0].upper())})
        for path in (old, save(oriented(data, pointing))):
            for spelling in (name.upper(), "Xx"):
                found = load_all(path, pol=spelling)
                assert_same(found, xx)
                assert next(iter(found)).pol == spelling.lower()

    def test_a_single_hand_is_the_default(self, data, save, clean_file):
        found = load_all(save(part(oriented(data, "east"), polarizations=[-6, -7])))
        assert_same(found, load_all(clean_file, pol="yy"))
        assert next(iter(found)).pol == "nn"

    @pytest.mark.parametrize("name", [None, "pi", "I"])
    def test_stokes_i_already_formed(self, data, save, expected, name):
        formed = part(data, polarizations=["xx"])
        formed.data_array[..., 0] = data.data_array[..., :2].mean(axis=-1)
        formed.polarization_array = np.array([1])
        formed.nsample_array *= 2
        found = load_all(save(formed), pol=name)
        assert_same(found, expected)
        assert found[FIRST].noise["factor"] == pytest.approx(expected[FIRST].noise["factor"], 0.1)

    def test_sum_convention(self, data, save, expected):
        data.data_array /= 2
        data.pol_convention = "sum"
        found = load_all(save(data))
        assert_same(found, expected)
        assert found[FIRST].noise["factor"] == pytest.approx(expected[FIRST].noise["factor"])

    def test_unset_convention_is_avg_with_a_notice_unless_given(self, data, save, expected):
        data.pol_convention = None
        path = save(data)
        assert_same(load_all(path), expected)
        assert "avg is assumed" in catalog_of(path).notices[0]
        given = catalog_of(path, pol_convention="sum")
        np.testing.assert_allclose(given.load(FIRST).vis, 2 * expected[FIRST].vis)
        assert not given.notices

    def test_either_hand_flags_stokes_i_and_their_nsamples_mix(self, data, save):
        data.flag_array[at(data, (2, 5), 1, 2, 0)] = data.flag_array[at(data, (2, 5), 3, 4, 1)] = (
            True
        )
        data.nsample_array[at(data, (2, 5), 5, 6, 1)] = 0.25
        weights = np.full((12, 16), 0.5)
        weights[1, 2] = weights[3, 4] = 0
        weights[5, 6] = 0.4 / 2
        np.testing.assert_allclose(load_all(save(data), GIVEN)[FIRST].weights, weights)


class TestSamples:
    def test_junk_under_flags(self, data, save):
        data.flag_array[np.random.default_rng(0).random(data.flag_array.shape) < 0.05] = True
        flagged = load_all(save(data))
        path = save(forms.junk_under_flags(forms.phased(data)))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert_same(load_all(path), flagged)

    @pytest.mark.parametrize(
        ("array", "value", "notice"),
        [
            ("data_array", np.nan, "3 unflagged samples were NaN or infinite"),
            ("data_array", np.inf, "3 unflagged samples were NaN or infinite"),
            ("data_array", 0, "3 unflagged samples were exactly zero"),
            ("nsample_array", 0, "3 unflagged samples had no positive nsamples"),
            ("nsample_array", -1, "3 unflagged samples had no positive nsamples"),
        ],
    )
    def test_bad_samples_are_flagged_and_counted(self, data, save, array, value, notice):
        flagged, where = data.copy(), at(data, (2, 5), [1, 4, 4], [0, 3, 9], 1)
        flagged.flag_array[where] = True
        getattr(data, array)[where] = value
        found = load_all(save(data))
        assert_same(found, load_all(save(flagged)))
        assert found[FIRST].notices[0].text.startswith(notice)

    def test_nsamples_zero_everywhere_offers_an_override(self, data, save, expected):
        data.nsample_array[:] = 0
        path = save(data)
        with pytest.raises(UnusableBaseline, match=r"nsamples is 0.*data.ignore_nsamples=true"):
            load_all(path)
        assert_same(load_all(path, ignore_nsamples=True), expected)

    def test_a_dead_baseline_gives_its_reason_and_the_rest_go_on(self, data, save):
        data.flag_array[at(data, (2, 9))] = True
        data.flag_array[at(data, (2, 5), 3)] = data.flag_array[at(data, (2, 5), channel=7)] = True
        catalog = catalog_of(save(data))
        with pytest.raises(UnusableBaseline, match=r"^all samples are flagged$"):
            catalog.load(Key(2, 9, "pI"))
        found = catalog.load(FIRST)
        assert np.count_nonzero(found.weights) == np.count_nonzero(found.vis) == 11 * 15

    @pytest.mark.parametrize("dtype", ["c8", ">c16", [("r", "i4"), ("i", "i4")]])
    def test_narrow_types_are_promoted(self, data, save, dtype):
        data.data_array = np.round(1000 * data.data_array)
        data.vis_units, data.pol_convention = "UNCALIB", None
        stored = np.empty(data.data_array.shape, dtype)
        if stored.dtype.names:
            stored["r"], stored["i"] = data.data_array.real, data.data_array.imag
        else:
            stored[:] = data.data_array
        found = load_all(edit(save(data), {"Data/visdata": stored}))
        assert_same(found, load_all(save(data)))
        assert found[FIRST].vis_units == "uncalib"


class TestGeometry:
    def test_phased_data_get_a_notice(self, data, save):
        assert "phased data" in catalog_of(save(forms.phased(data))).notices[0]

    def test_some_rows_phased(self, data, save, expected):
        with offline():
            data.phase(ra=1.0, dec=-0.4, cat_name="field", select_mask=np.arange(72) >= 30)
        assert_same(load_all(save(data)), expected)

    def test_pyuvdata_conjugates_mirrored_files_too(self, data, save):
        path = save(forms.mirrored(data))
        with offline(), pytest.warns(UserWarning, match="appears to be flipped"):
            theirs = type(data).from_file(path).get_data(2, 5, "xx")
        catalog = catalog_of(path, pol="xx")
        np.testing.assert_array_equal(catalog.load(Key(2, 5, "xx")).vis, theirs)
        assert "opposite sign" in catalog.notices[0]

    def test_unfilled_uvw_comes_from_the_positions(self, data, save, expected):
        data.uvw_array[:] = 0
        assert_same(load_all(save(data)), expected)

    @pytest.mark.parametrize(("telescope", "diameter_m"), [("HERA", 14.0), ("Testing", None)])
    def test_no_diameter(self, data, save, telescope, diameter_m):
        changes = {"Header/antenna_diameters": None, "Header/telescope_name": np.bytes_(telescope)}
        assert catalog_of(edit(save(data), changes)).layout(FIRST).dish_diameter_m == diameter_m


@pytest.fixture
def no_network(monkeypatch):
    """Record attempts to reach a network, on a machine whose IERS table is out of date."""
    attempts = []

    def refuse(*arguments, **options):
        attempts.append(arguments)
        raise OSError("no network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    with iers.conf.set_temp("auto_max_age", 11.0):
        yield attempts


def unpadded(values, parnames, make=fits.GroupData, **options):
    """pyuvdata 3.2 pads these names with spaces when it writes, which astropy 8 cannot take."""
    return make(values, parnames=[name.strip() for name in parnames], **options)


def write_other(data, path, file_type):
    with offline(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if file_type == "uvfits":
            with mock.patch.object(fits, "GroupData", unpadded):
                forms.phased(data).write_uvfits(str(path), check_autos=False)
        else:
            data.write_miriad(str(path), check_autos=False)
    return path


class TestFormats:
    @pytest.mark.parametrize(
        "kept_bytes", [uvdata.KEPT_BYTES, pytest.param(0, marks=pytest.mark.slow)]
    )
    @pytest.mark.parametrize("file_type", ["uvfits", "miriad"])
    def test_by_content(self, data, tmp_path, clean_file, monkeypatch, file_type, kept_bytes):
        monkeypatch.setattr(uvdata, "KEPT_BYTES", kept_bytes)
        path = write_other(oriented(data, "east"), tmp_path / "visibilities.dat", file_type)
        selection = {"baselines": [[9, 2]], "pol": ["pI", "xy"], "freq_MHz": [150.15, 151.45]}
        assert_same(load_all(path, **selection), load_all(clean_file, **selection), rtol=1e-6)

    @pytest.mark.parametrize("name", ["a.h5", "a.uvfits", "a"])
    def test_uvh5_with_another_suffix(self, data, save, expected, name):
        assert_same(load_all(save(data, name)), expected)

    @pytest.mark.filterwarnings("ignore:.*(IERS range|dubious year)")
    def test_nothing_downloads(self, data, save, tmp_path, no_network):
        data.time_array += 2470000 - 2459000  # Beyond any installed table.
        with offline(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data.set_lsts_from_time_array()
            data.telescope.name = "HERA"
            paths = (
                edit(save(data), {"Header/lst_array": None}),
                write_other(data, tmp_path / "a", "uvfits"),
            )
        for path in paths:
            catalog = catalog_of(path)
            assert catalog.load(FIRST).shape == (12, 16)
            assert catalog.to_uvdata([FIRST]).Nblts == 12
        assert not no_network


class TestDamage:
    @pytest.mark.parametrize("file_type", ["uvh5", "uvfits"])
    @pytest.mark.parametrize("kept", [0, 0.001, 0.8])
    def test_truncated(self, data, save, tmp_path, file_type, kept):
        path = tmp_path / "cut.dat"
        save(data, path.name) if file_type == "uvh5" else write_other(data, path, file_type)
        path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
        with pytest.raises(InputError, match=r"cut.dat: (cannot be read: \w|the file is empty)"):
            catalog_of(path)

    @pytest.mark.parametrize(
        ("changes", "cause"),
        [
            ({"Data": None}, "has not the Header and Data groups"),
            ({"Data/nsamples": None}, "Data/nsamples is missing"),
            ({"Data/flags": lambda flags: flags[1:]}, r"Data/flags has shape \(71, 16, 4\)"),
            ({"Data/visdata": np.real}, "not complex numbers"),
            ({"Header/freq_array": lambda freq: freq[1:]}, "freq_array has shape"),
            ({"Header/freq_array": lambda freq: freq * np.nan}, "frequencies are not all finite"),
            ({"Header/freq_array": lambda freq: np.repeat(freq[:8], 2)}, "channel .* twice"),
            ({"Header/time_array": lambda time: time * np.nan}, "times are not all finite"),
            ({"Header/ant_1_array": lambda ant: ant + 1}, "antenna 3, but not its position"),
            ({"Header/latitude": np.bytes_("south")}, "south"),
            ({"Header/pol_convention": np.bytes_("mean")}, "not sum or avg"),
        ],
    )
    def test_malformed(self, data, save, changes, cause):
        with pytest.raises(InputError, match=f"bad.uvh5: cannot be read: .*{cause}"):
            catalog_of(edit(save(data, "bad.uvh5"), changes))

    def test_an_unknown_compression(self, data, save):
        path = edit(save(data), {"Data/visdata": None})
        with h5py.File(path, "r+") as file:
            options = {"compression": 499, "allow_unknown_filter": True}
            file.create_dataset("Data/visdata", data.data_array.shape, "c8", **options)
        with pytest.raises(InputError, match=r"HDF5 filter 499.*install hdf5plugin"):
            catalog_of(path)

    def test_a_damaged_chunk(self, data, save):
        path = save(data, "bad.uvh5")
        with h5py.File(path, "r+") as file:
            file["Data/nsamples"].id.write_direct_chunk((0, 0, 0), b"\xff" * 20)
        with pytest.raises(InputError, match=r"bad.uvh5: cannot be read"):
            load_all(path)

    @pytest.mark.parametrize(
        ("name", "cause"),
        [
            ("absent.uvh5", "no such file"),
            ("*.uvh5", "no file matches"),
            ("", "a folder"),
            ("text", "not UVH5"),
        ],
    )
    def test_not_a_visibility_file(self, tmp_path, name, cause):
        (tmp_path / "text").write_text("frequency, visibility")
        with pytest.raises(InputError, match=cause):
            catalog_of(tmp_path / name)
