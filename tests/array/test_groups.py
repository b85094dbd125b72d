"""A group's basis in time, and the bins."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.redundant import Survey
from hydra_mpi import InputError, array
from hydra_mpi.array.reduce.group import SIDEREAL_RATE_RAD_S
from tests.array.pipeline import configure, errors, spectrum_of

SMALL = Survey(antennas=3, times=16, channels=32)


@pytest.fixture(scope="module")
def members():
    return SMALL.observe(0.05, seed=0)


def at(baseline, start_rad, span_s, count=40):
    time_s = np.linspace(0, span_s, count)
    return replace(baseline, time_s=time_s, lst_rad=start_rad + SIDEREAL_RATE_RAD_S * time_s)


@pytest.mark.parametrize("start_rad", [0.0, 1.0, 6.1])
@pytest.mark.parametrize("span_s", [0, 200, 5000, 30000, 86000])
def test_every_time_is_in_one_segment_whose_basis_gives_the_kernel(members, start_rad, span_s):
    baseline = at(members[0].baseline, start_rad, span_s, 200)
    # Another night that begins just after 0 h, where this one begins just before.
    other = replace(baseline, lst_rad=baseline.lst_rad[100:] % (2 * np.pi))
    group = array.make_group([baseline, other], configure())
    located = group.locate(baseline.lst_rad)
    assert sorted(np.concatenate([rows for rows, _ in located])) == list(range(200))
    assert len(located) <= 1 + span_s / (4 * group.kernel.width_s)
    for segment, (_, time_s) in zip(group.segments, located, strict=True):
        basis = group.basis(segment, time_s)
        np.testing.assert_allclose(basis @ basis.T, group.kernel.envelope(time_s), atol=3e-4)


def test_a_night_inside_the_others_keeps_the_digest(members):
    first = at(members[0].baseline, 1.0, 4000)

    def digest(*others):
        return array.make_group([first, *others], configure()).digest

    assert digest() == digest(at(first, 1.01, 3000)) != digest(at(first, 1.2, 4000))


def test_a_group_knows_what_its_vectors_lose_and_whether_it_has_a_beam(members):
    first = members[0].baseline

    def kinds(*baselines):
        return {notice.kind for notice in array.make_group(baselines, configure()).notices}

    apart = replace(first, key=first.key._replace(ant2=9), uvw_m=first.uvw_m + np.array([4, 0, 0]))
    assert kinds(first) == set()
    assert array.make_group([first], configure()).decorrelation == 0
    assert 0.03 < array.make_group([first, apart], configure()).decorrelation < 0.5
    assert kinds(replace(first, dish_diameter_m=None)) == {"array_no_beam"}


def test_independent_times_are_refused(members):
    with pytest.raises(InputError, match=r"eor\.time_model"):
        array.make_group([members[0].baseline], configure(eor={"time_model": "independent"}))


@pytest.mark.parametrize(
    "spectrum",
    [
        {},
        {"k_edges": [0.5, 0.9, 9]},
        {"delay_edges_ns": [20, 2000, 4990]},
        {"k_edges": [0, 0.02, 1]},
    ],
)
def test_the_bins_cover_every_delay_of_every_group(members, spectrum):
    config = configure(spectrum=spectrum)
    groups = [array.make_group([members[0].baseline], config)] * 2
    bins = array.make_bins(
        config.spectrum, groups, [array.GroupUnits(5e-4, k) for k in (0.01, 0.2)]
    )
    for place, fine in np.ndindex(2, 2):
        np.testing.assert_allclose(bins.covariances(place, fine).sum(0), np.eye(32)[0], atol=1e-12)
    if "k_edges" in spectrum:
        k = np.hypot(5e-4 * bins.delays_ns(bins.chosen_edges, 0)[1], 0.01)
        assert k == pytest.approx(spectrum["k_edges"][1])


@pytest.mark.parametrize("edges", [{"k_edges": [1, 3, 4]}, {"delay_edges_ns": [5000, 6000]}])
def test_bins_that_no_data_reach_are_refused(members, edges):
    with pytest.raises(InputError, match="no data reach"):
        spectrum_of(members, spectrum=edges)


def test_bins_too_narrow_to_tell_apart_are_refused(members):
    with pytest.raises(InputError, match="cannot tell"):
        spectrum_of(members, spectrum={"delay_edges_ns": list(range(2000, 3000, 20))})


def test_bins_inside_the_foregrounds_are_marked_and_do_not_disturb_the_rest(members):
    plain = spectrum_of(members, spectrum={"delay_edges_ns": [0, 2000, 3500, 5000]})
    edges = [0, 100, 300, 1000, 2000, 3500, 5000]
    cut = spectrum_of(members, spectrum={"delay_edges_ns": edges})
    assert cut.foreground_dominated[:3].all() and not cut.foreground_dominated[4:].any()
    assert np.isfinite(cut.covariance).all() and np.isfinite(cut.draws.bandpower).all()
    assert (np.quantile(cut.draws.bandpower, 0.95, axis=(0, 1)) > 0.05)[:3].all()
    assert (np.abs(cut.estimate[-2:] - plain.estimate[-2:]) < 0.1 * errors(plain)[-2:]).all()
    np.testing.assert_allclose(cut.window.sum(axis=1), 1, atol=0.01)
