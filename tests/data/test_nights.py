"""Files → nights, and baselines → redundant groups."""

import numpy as np
import pytest

from hydra_mpi.config.values import validate
from hydra_mpi.data import Key, survey
from hydra_mpi.data.nights import survey_nights
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.errors import InputError
from tests.data.nightly import FIRST_NIGHT, SIDEREAL_DAY, times, write

KEY = Key(0, 1, "ee")


def config_of(folder, **data):
    return validate({"data": {"files": [folder / "*.uvh5"], **data}})


def binned(nights, first=0):
    """One grid of LSTs, each with the date of its own night."""
    return times(0, len(nights), first) + SIDEREAL_DAY * np.array(nights)


#: The times of each file, and how many times each night should have.
MIXES = {
    "a file a night": ([times(0), times(1)], {0: 16, 1: 16}),
    "two nights in a file": ([[times(0), times(3, 9)]], {0: 16, 3: 9}),
    "two files a night": ([times(n, 8, first) for n in (0, 1) for first in (0, 8)], {0: 16, 1: 16}),
    "across 0 h": ([times(0, first=-8), times(1, first=-3)], {0: 16, 1: 16}),
    "grids that interleave": ([times(0), times(1, first=0.5)], {0: 16, 1: 16}),
    "the same, in one file": ([[times(0), times(1, first=0.5)]], {0: 16, 1: 16}),
    "other LSTs": ([[times(0), times(1, first=100)]], {0: 16, 1: 16}),
    "a pause": ([times(0, first=-700), times(0, first=700)], {0: 32}),
    "across noon": ([times(0, first=2150), times(1, first=2150)], {0: 16, 1: 16}),
    "binned": ([binned([0, 0, 4, 4, 2, 0, 4, 4])], {0: 8}),
    "binned, in files": ([binned([0, 0, 3]), binned([5, 5], 3), binned([1, 0], 5)], {0: 7}),
    "two binned sets": ([binned([0, 0, 2, 2, 2]), binned([1, 1, 1, 3, 3])], {0: 5, 1: 5}),
}


@pytest.mark.parametrize("mix", MIXES)
def test_files_split_into_nights(tmp_path, mix):
    files, expected = MIXES[mix]
    for number, time_jd in enumerate(files):
        write(tmp_path / f"{number}.uvh5", time_jd, pairs=[(0, 1)], channels=4)
    catalogs = survey_nights(config_of(tmp_path)).catalogs
    layouts = {night - FIRST_NIGHT: catalog.layout(KEY) for night, catalog in catalogs.items()}
    assert {night: layout.shape[0] for night, layout in layouts.items()} == expected
    found = np.concatenate([layout.time_jd for layout in layouts.values()])
    assert np.array_equal(np.sort(found), np.sort(np.hstack([np.hstack(each) for each in files])))


def test_observing_that_never_pauses_is_cut_before_an_lst_repeats(tmp_path):
    write(tmp_path / "a.uvh5", times(0, 1) + np.arange(0, 2.5, 0.02), pairs=[(0, 1)], channels=4)
    catalogs = survey_nights(config_of(tmp_path)).catalogs.values()
    assert [catalog.layout(KEY).shape[0] for catalog in catalogs] == [50, 50, 25]


def test_a_night_in_a_shared_file_reads_as_it_does_alone(tmp_path):
    alone = write(tmp_path / "alone.h5", times(1), pairs=[(2, 1)])
    write(tmp_path / "both.uvh5", [times(0), times(1)])
    key = Key(1, 2, "ee")
    found = survey_nights(config_of(tmp_path)).catalogs[FIRST_NIGHT + 1].load(key)
    expected = survey(config_of(tmp_path, files=[alone])).load(key)
    assert np.array_equal(found.vis, expected.vis)


def test_one_night_at_a_time_points_to_the_spectrum(tmp_path):
    write(tmp_path / "both.uvh5", [times(0), times(1)])
    with pytest.raises(InputError, match="hydra-mpi spectrum"):
        survey(config_of(tmp_path))


@pytest.mark.parametrize("auto_night", [0, 7])
@pytest.mark.parametrize("chosen", [None, [[1, 3]]])
def test_one_averaged_autocorrelation_shapes_the_noise_of_all(tmp_path, auto_night, chosen):
    write(tmp_path / "autos.uvh5", times(auto_night, 20, -2), pairs=[(0, 0)])
    write(tmp_path / "group.uvh5", [times(0), times(1)], pairs=[(1, 3)])
    catalogs = survey_nights(config_of(tmp_path, baselines=chosen)).catalogs
    assert len(catalogs) == 2
    for catalog in catalogs.values():
        weights = catalog.load(Key(1, 3, "ee")).weights
        assert weights[0, 0] / weights[0, -1] == pytest.approx((1.1 / 0.9) ** 2)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"freq_array": 150.1e6 + 2e5 * np.arange(24)}, "channels differ.*a.uvh5.*b.uvh5"),
        ({"freq_array": 150.03e6 + 2e5 * np.arange(24)}, "channels differ.*a.uvh5.*b.uvh5"),
        ({"channels": 20}, "channels differ.*has 24.*has 20"),
        ({"vis_units": np.bytes_("K str")}, "differ in units"),
    ],
)
def test_nights_must_agree(tmp_path, header, cause):
    write(tmp_path / "a.uvh5", times(0))
    write(tmp_path / "b.uvh5", times(1), **header)
    with pytest.raises(InputError, match=cause):
        survey_nights(config_of(tmp_path))


def test_the_same_rows_twice_are_refused(tmp_path):
    write(tmp_path / "a.uvh5", [times(0), times(1)])
    write(tmp_path / "b.uvh5", times(1), pairs=[(1, 0)])
    with pytest.raises(InputError, match="both hold"):
        survey_nights(config_of(tmp_path))


def test_a_night_and_its_average_in_time_are_refused(tmp_path):
    write(tmp_path / "a.uvh5", times(0))
    write(tmp_path / "b.uvh5", times(0, first=0.5)[::2], integration_time=np.full(24, 40.0))
    with pytest.raises(InputError, match="count twice"):
        survey_nights(config_of(tmp_path))
    write(tmp_path / "a.uvh5", times(0)[::2])
    write(tmp_path / "b.uvh5", times(0)[1::2])
    (catalog,) = survey_nights(config_of(tmp_path)).catalogs.values()
    assert catalog.layout(KEY).shape[0] == 16


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"length_m": [0, 14.6]}, [[0, 1], [1, 2]]),
        ({"length_m": [20, 40]}, [[0, 2]]),
        ({"exclude_antennas": 2}, [[0, 1]]),
        ({"baselines": [[2, 1], [2, 0]], "length_m": [0, 20]}, [[2, 1]]),
    ],
)
def test_baselines_are_selected_by_length_and_antenna(tmp_path, data, expected):
    write(tmp_path / "a.uvh5", times(0))
    assert survey(config_of(tmp_path, **data)).baselines.tolist() == expected


def test_a_selection_of_nothing_is_refused(tmp_path):
    write(tmp_path / "a.uvh5", times(0))
    with pytest.raises(InputError, match=r"data.length_m.*14.60 to 29.20 m"):
        survey(config_of(tmp_path, length_m=[50, 60]))
    with pytest.raises(InputError, match="leaves no baseline"):
        survey(config_of(tmp_path, exclude_antennas=[0, 1]))


def test_vectors_are_grouped_up_to_their_sign():
    vectors = np.array([[29, 0, 0], [14.6, 0, 0], [0, 20, 0], [-15.3, 0, 0], [0.1, -20, 0.0]])
    assert [rows.tolist() for rows in redundant_groups(vectors, 1)] == [[1, 3], [2, 4], [0]]
    assert len(redundant_groups(vectors, 0.5)) == 4
    assert len(redundant_groups(vectors, 0)) == 5
