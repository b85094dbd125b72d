"""The fit of the coupling, against an array that was coupled in plain NumPy."""

from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pytest

from hydra_mpi import InputError, sample
from hydra_mpi.config.values import validate
from hydra_mpi.data import Key
from hydra_mpi.data.formats.files import held_in_memory
from hydra_mpi.instrument.coupling import network
from hydra_mpi.workflow.spectrum.request import read_request, uncoupled
from tests.instrument.coupled import NOISE, Array, beyond_foregrounds, normal, sky

SHORT = [(0, 1), (2, 1), (5, 6), (1, 5), (6, 2)]
ALL = list(combinations_with_replacement(range(8), 2))


def fitted(uvdata, **data):
    config = validate({"data": data, "systematics": {"coupling": {}}}, Path.cwd())
    request = uncoupled(read_request(config, [], [held_in_memory(uvdata, "test")]))
    (catalog,) = request.nights.catalogs.values()
    return catalog, request.coupling


def left(array, catalog, pairs=SHORT, pol="xx"):
    """Return the power of the coupling that remains and of what there was, over the noise's."""
    feed, observed, powers = "xy".index(pol[0]), array.observed(), []
    for pair in pairs:
        baseline = catalog.load(Key(*pair, pol), noise=False)
        place = (..., *(array.feeds * np.array(pair) + feed))
        truth, seen = (array.clean + array.noise)[place], baseline.weights > 0
        errors = (beyond_foregrounds(vis - truth, seen) for vis in (baseline.vis, observed[place]))
        powers.append([np.mean(np.abs(error) ** 2) for error in errors])
    return np.mean(powers, axis=0) / NOISE**2


def kinds(catalog):
    return {notice.kind for notice in catalog.load(catalog.keys[0], noise=False).notices}


@pytest.fixture(scope="module")
def array():
    return Array.draw()


@pytest.fixture(scope="module")
def plain(array):
    return fitted(array.uvdata(), length_m=[0, 15])


def test_the_coupling_falls_far_under_the_noise(array, plain):
    after, before = left(array, plain[0])
    assert before > 10 and after < 0.02
    assert kinds(plain[0]) == {"coupling_fitted"}


def test_the_profile_has_the_true_size_and_tail(array, plain):
    profile = plain[1]
    distance_m = np.linalg.norm(profile.vector_m, axis=1)
    size = np.average((profile.amplitude * distance_m / 14.6) ** 2, weights=profile.pairs) ** 0.5
    assert size == pytest.approx(0.01, rel=0.2)
    assert profile.pairs.sum() == 8 * 7
    inside = (profile.delay_ns > 100) & (profile.delay_ns < 350)
    assert profile.by_delay[inside].min() > 20 * profile.by_delay[[0, -1]].max()


@pytest.mark.slow
def test_a_bright_sky_is_kept(array, plain):
    rng = np.random.default_rng(5)
    added = sky(rng, 0.02 * normal(rng, 400, 32).real) * (1 - np.eye(8))
    brighter = fitted(array.uvdata(array.observed(added)))[0]
    kept = total = 0
    for pair in SHORT:
        one, two = (each.load(Key(*pair, "xx"), noise=False).vis for each in (plain[0], brighter))
        signal = beyond_foregrounds(added[..., *pair])
        kept += np.vdot(signal, beyond_foregrounds(two - one)).real
        total += np.vdot(signal, signal).real
    assert (kept / total) ** 2 == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_the_values_under_flags_are_not_used(array):
    after, before = left(array, fitted(array.uvdata(flagged=0.05))[0])
    assert before > 10 and after < 0.02


@pytest.mark.slow
def test_an_antenna_without_data_takes_its_groups_visibilities(array, monkeypatch):
    uvdata = array.uvdata(pairs=[pair for pair in ALL if 6 not in pair])
    catalog, pairs = fitted(uvdata)[0], [(1, 2), (2, 5), (2, 3), (3, 7)]
    assert "coupling_without_data" in kinds(catalog)
    monkeypatch.setattr(network, "NEIGHBOURHOOD", 0)
    assert left(array, catalog, pairs)[0] < 0.2 * left(array, fitted(uvdata)[0], pairs)[0]


@pytest.mark.slow
def test_both_feeds_are_fitted_together_if_all_products_are_there():
    array = Array.draw(feeds=2)
    uvdata = array.uvdata()
    together = fitted(uvdata, pol=["xx", "yy"])[0]
    assert max(left(array, together, pol=pol)[0] for pol in ("xx", "yy")) < 0.05
    uvdata.select(polarizations=["xx", "yy"], run_check=False)
    assert left(array, fitted(uvdata, pol=["xx"])[0])[0] > 2 * left(array, together)[0]


@pytest.mark.slow
def test_the_other_sign_of_delay_is_found():
    array = Array.draw(sign=-1)
    catalog = fitted(array.uvdata())[0]
    assert "coupling_reversed" in kinds(catalog) and left(array, catalog)[0] < 0.02


@pytest.mark.slow
def test_receiver_noise_that_does_not_couple_does_not_mislead_the_fit(array):
    catalog = fitted(array.uvdata(array.observed() + 2000 * np.eye(8)))[0]
    assert left(array, catalog)[0] < 0.1


@pytest.mark.slow
def test_small_pieces_give_the_same_fit(array, monkeypatch):
    monkeypatch.setattr(network, "PIECE_SAMPLES", (0, 20_000))
    monkeypatch.setattr(network, "PIECES", 1)
    catalog = fitted(array.uvdata(flagged=0.02))[0]
    assert len(catalog.subtracted.removals[0].network.bundles) > 2
    assert left(array, catalog)[0] < 0.02


@pytest.mark.parametrize(
    ("pairs", "reason"),
    [
        ([pair for pair in ALL if pair[0] != pair[1]], "autocorrelations"),
        ([pair for pair in ALL if pair[0] in (0, pair[1])], "averages over groups"),
    ],
)
def test_data_that_cannot_be_fitted_are_left_as_they_are(array, pairs, reason):
    catalog, profile = fitted(array.uvdata(pairs=pairs))
    baseline = catalog.load(Key(0, 1, "xx"), noise=False)
    assert profile is None and np.array_equal(baseline.vis, array.observed()[..., 0, 1])
    assert any(reason in notice.text for notice in baseline.notices)


def test_one_baseline_cannot_have_its_coupling_fitted():
    with pytest.raises(InputError, match="estimate_spectrum"):
        sample(np.ones((8, 8)), np.arange(8), np.arange(8), systematics={"coupling": {}})
