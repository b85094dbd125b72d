"""Signals that follow the autocorrelations: coupling at every delay, and cross-talk in a range."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.redundant import Survey
from hydra_mpi import array, estimate_spectrum
from hydra_mpi.array.reduce.information import integrate
from hydra_mpi.array.reduce.prepare import prepare
from hydra_mpi.array.solve import block
from hydra_mpi.array.toeplitz import bin_covariances, matrices
from hydra_mpi.fitting.following import auto_changes
from hydra_mpi.simulate import SimulationSettings, simulate_nights
from tests.array.coupled import with_copies
from tests.array.dense import Dense
from tests.array.pipeline import configure, errors, reduce_groups, spectrum_of

BANDPOWER = 0.01
SURVEY = Survey(antennas=3, times=32, step_s=120, channels=24)
EDGES_NS = [1600, 3200, 5000]
COUPLING = {"coupling": {}}


@cache
def observed():
    return SURVEY.observe(BANDPOWER, 0)


def spectrum(members, **systematics):
    sampler = {"chains": 1, "draws": 8}
    edges = {"delay_edges_ns": EDGES_NS}
    return spectrum_of(members, spectrum=edges, sampler=sampler, systematics=systematics)


def kinds(members, **systematics):
    statistics = reduce_groups(members, configure(systematics=systematics))[1]
    return {notice.kind for each in statistics for notice in each.notices}


def test_antennas_under_one_sky_give_one_change_and_steady_ones_none():
    baseline = with_copies(observed()[:1], 0, (0, 1))[0].baseline
    (change,) = auto_changes(baseline)
    relative = baseline.autos[0] / baseline.autos[0].mean(axis=0) - 1
    assert abs(np.corrcoef(change.ravel(), relative.ravel())[0, 1]) > 0.9999
    noise = 1 + 1e-3 * np.random.default_rng(0).standard_normal((2, *baseline.shape))
    assert not len(auto_changes(replace(baseline, autos=tuple(noise))))
    assert not len(auto_changes(replace(baseline, autos=())))


def test_the_sums_are_those_of_a_dense_projection():
    member = with_copies(observed()[:1], 30, (-900, 900))[0].baseline
    # The sums leave alternate times their own amplitudes, so only the even ones are kept here.
    even = (np.arange(SURVEY.times) % 2 == 0)[:, None]
    config = configure(systematics=COUPLING)
    group = array.make_group([member], config)
    prepared = prepare(member, group, config)
    ((rows, time_s),) = group.locate(member.lst_rad)
    rows, time_s, projection = rows[::2], time_s[::2], prepared.projection[rows[::2]]
    # Shapes that are the same in all channels, so that no pattern is near the cut.
    shapes = np.broadcast_to(prepared.shapes.mean(axis=1, keepdims=True), prepared.shapes.shape)
    gaussian = integrate(
        projection.clean(projection.roots * prepared.vis[rows]),
        projection,
        prepared.templates[rows],
        group.basis(group.segments[0], time_s),
        np.exp(2j * np.pi * np.outer(time_s, group.fringe_rates_Hz)),
        shapes[rows],
    )
    templates = np.einsum("tpr,pq->rqtp", shapes, np.eye(SURVEY.channels))
    templates = templates.reshape(-1, *member.shape)[:, rows]
    half = replace(
        member,
        **{name: getattr(member, name)[even[:, 0]] for name in ("vis", "weights", "time_s")},
        lst_rad=member.lst_rad[rows],
    )
    templates = templates[np.abs(templates * half.weights).sum(axis=(1, 2)) > 0]
    basis = prepared.preparation.foregrounds.basis
    dense = Dense([half], group, [0, *EDGES_NS], basis, templates=[templates])
    covariances = bin_covariances(1e-4 * np.array([0, *EDGES_NS]), SURVEY.channels)
    for bandpowers in ([0.01, 0.02, 0.03], [1.0, 0.0, 5.0]):
        ours = block.log_likelihood(gaussian, block.signal_root(np.array(bandpowers), covariances))
        assert ours == pytest.approx(dense.log_likelihood(np.array(bandpowers)), rel=2e-3)


@pytest.mark.slow
def test_bright_coupling_does_not_spread_through_the_flags():
    coupled = with_copies(observed(), 300, (-900, 900))
    assert (spectrum(coupled).estimate > 1000 * BANDPOWER).all()
    for name, systematics in {
        "coupling": COUPLING,
        "cross-talk": {"crosstalk": [{"delay_ns": [-900, 900]}]},
    }.items():
        control = spectrum(with_copies(observed(), 0, (0, 1)), **systematics)
        assert (np.abs(control.estimate - BANDPOWER) < 3 * errors(control)).all(), name
        modelled = spectrum(coupled, **systematics)
        assert (np.abs(modelled.estimate - control.estimate) < errors(control)).all(), name
        assert not modelled.suspect.any() and not kinds(coupled, **systematics), name
    without_autos = [member.changed(autos=()) for member in coupled]
    assert (spectrum(without_autos, **COUPLING).estimate > 10 * BANDPOWER).all()


@pytest.mark.slow
def test_a_bright_sky_comes_back_whole():
    ratios = []
    for seed in range(4):
        members = with_copies(SURVEY.observe(3.0, seed), 300, (-900, 900))
        ratios.append(spectrum(members, **COUPLING).estimate / 3.0)
    assert abs(np.mean(ratios) - 1) < max(0.05, 3 * np.std(ratios) / np.sqrt(np.size(ratios)))


def test_coupling_is_not_taken_for_the_wrong_conjugation(monkeypatch):
    survey = replace(SURVEY, antennas=[(0, 0), (29.2, 0)], nights=1)
    members = survey.observe(BANDPOWER, 0)
    coupled = with_copies(members, 1000, (-900, 900))
    assert "array_wrong_drift" not in kinds(coupled)
    # The foregrounds by which the array's drift and gains are judged are then the sky's.
    series = [
        prepare(baseline, array.make_group([baseline], configure()), configure()).foreground
        for baseline in (members[0].baseline, coupled[0].baseline)
    ]
    assert np.linalg.norm(series[1] - series[0]) < np.linalg.norm(series[0]) / 2
    conjugated = [member.with_vis(member.baseline.vis.conj()) for member in coupled]
    assert "array_wrong_drift" in kinds(conjugated)
    monkeypatch.setattr("hydra_mpi.array.reduce.prepare.notched", lambda vis, *_: vis)
    assert "array_wrong_drift" in kinds(coupled)


def test_a_signal_with_empty_bins_has_a_root():
    """LAPACK's divide and conquer does not converge on this matrix."""
    edges = 1e-9 * 195312.5 * np.array([0, 300, 500, 700, 900, 1300, 2050, 2560])
    covariances = bin_covariances(edges, 64)
    bandpowers = np.zeros(7)
    bandpowers[2:4] = 0.0001079195899830647, 0.00014812690502249434
    bandpowers[5:] = 2.183250822774282e-05, 9.917697045000574e-05
    root = block.signal_root(bandpowers, covariances)
    np.testing.assert_allclose(root @ root.T, matrices(bandpowers @ covariances), atol=1e-16)


def averaged(night):
    """Average each group into its first baseline, and all autocorrelations into antenna 3's."""
    groups = {(0, 1): [(1, 2), (2, 3)], (0, 2): [(1, 3)], (3, 3): [(0, 0), (1, 1), (2, 2)]}
    mean = night.select(bls=list(groups), inplace=False)
    for first, others in groups.items():
        rows, pairs = mean.antpair2ind(first), (first, *others)
        mean.data_array[rows, :, 0] = np.mean([night.get_data(pair) for pair in pairs], axis=0)
        mean.flag_array[rows, :, 0] = np.any([night.get_flags(pair) for pair in pairs], axis=0)
        mean.nsample_array[rows] *= 1 + len(others)
    return mean


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_group_averages_follow_one_averaged_autocorrelation():
    def estimate(amplitude, **systematics):
        settings = {
            "array": {"antennas": [[14.6 * place, 0] for place in range(4)]},
            "band": {"start_MHz": 150, "channels": 32, "spacing_kHz": 195},
            "times": {"count": 48, "step_s": 100},
            "eor": {"bandpower": 1e-3},
            "foregrounds": {"power": 100},
            "autos": {"level_Jy": 1e4, "variation": 0.2},
            "noise": {"variance": 0.09},
            "systematics": {"reflections": []},
            "coupling": {"amplitude": amplitude},
            "flags": {"fraction": 0.02},
        }
        (night,) = simulate_nights(SimulationSettings.model_validate(settings)).nights
        edges, sampler = {"delay_edges_ns": [1200, 1900, 2560]}, {"chains": 1, "draws": 8}
        return estimate_spectrum(
            averaged(night), spectrum=edges, sampler=sampler, systematics=systematics
        )

    control = estimate(0, crosstalk=[{"delay_ns": [-600, 600]}])
    assert (estimate(0.01).estimate > 100 * control.error).all()
    modelled = estimate(0.01, crosstalk=[{"delay_ns": [-600, 600]}])
    assert (np.abs(modelled.estimate - control.estimate) < control.error).all()
