"""Geweke's test for band powers in bins, and for additive cross-talk."""

import numpy as np
import pytest

from hydra_mpi.likelihood import crosstalk
from hydra_mpi.likelihood.binned import Marginal
from hydra_mpi.likelihood.blockwise import crosstalk as blockwise
from hydra_mpi.likelihood.crosstalk import WithCrosstalk
from hydra_mpi.model.model import BandpowerPrior
from hydra_mpi.sampler.steps import SCHEMES, choose_steps, draw_crosstalk
from tests.sampler.small import (
    with_bins,
    with_blocks,
    with_crosstalk,
    with_harsh_weights,
    without_modes,
)
from tests.sampler.test_joint import LIMIT, worst_score

BINS, CROSSTALK, BOTH = [with_bins], [with_crosstalk], [with_bins, with_crosstalk]


@pytest.mark.parametrize(("kind", "scheme"), [("moving", "gibbs"), ("segments", "collapsed")])
def test_bins_and_cross_talk_keep_the_joint_distribution(kind, scheme):
    assert worst_score(kind, SCHEMES[scheme], chains=200, extras=BOTH) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "scheme", "extras"),
    [
        ("shared", "collapsed", BINS),
        ("chirped", "collapsed", BINS),
        ("coupled", "gibbs", BOTH),
        ("separable", "collapsed", BOTH),
        ("moving", "collapsed", CROSSTALK),
    ],
)
def test_long_chains_keep_it(kind, scheme, extras):
    assert worst_score(kind, SCHEMES[scheme], chains=400, extras=extras) < LIMIT


@pytest.mark.slow
def test_the_sweep_given_the_cross_talk_keeps_it_by_itself(monkeypatch):
    monkeypatch.setattr(crosstalk, "sweep_bins", lambda data, bandpower, prior, rng: bandpower)
    assert worst_score("coupled", SCHEMES["collapsed"], chains=200, extras=CROSSTALK) < LIMIT


def test_a_bin_that_counts_the_samples_of_one_delay_is_caught(monkeypatch):
    monkeypatch.setattr(BandpowerPrior, "bin_sizes", np.ones(2, int))
    assert worst_score("moving", SCHEMES["gibbs"], chains=50, extras=BINS) > LIMIT


@pytest.mark.slow
def test_other_bins_that_are_dropped_and_not_integrated_out_are_caught(monkeypatch):
    only = Marginal.only
    monkeypatch.setattr(Marginal, "only", lambda self, keep, power: only(self, keep, 1e-9 * power))
    assert worst_score("moving", SCHEMES["collapsed"], chains=300, extras=BINS) > LIMIT


def test_cross_talk_that_is_fitted_and_not_drawn_is_caught(monkeypatch):
    monkeypatch.setattr(WithCrosstalk, "_drawn_amplitudes", lambda self, _: self._mean_amplitudes)
    assert worst_score("coupled", SCHEMES["collapsed"], chains=100, extras=CROSSTALK) > LIMIT


@pytest.mark.slow
def test_cross_talk_that_is_stale_after_a_draw_of_the_gain_is_caught():
    steps = [step for step in SCHEMES["gibbs"] if step is not draw_crosstalk]
    assert worst_score("moving", steps, chains=200, extras=CROSSTALK) > LIMIT


def score_of_blocks(kind, extras, chains):
    extras = with_harsh_weights, without_modes, *extras, with_blocks
    return worst_score(kind, choose_steps("blocks", ["systematics"]), chains=chains, extras=extras)


@pytest.mark.parametrize(
    ("kind", "extras", "chains"),
    [
        ("segments", BOTH, 150),
        pytest.param("moving", CROSSTALK, 400, marks=pytest.mark.slow),
        pytest.param("chirped", CROSSTALK, 400, marks=pytest.mark.slow),
    ],
)
def test_the_block_solver_keeps_it_with_cross_talk(kind, extras, chains):
    assert score_of_blocks(kind, extras, chains) < LIMIT


def test_cross_talk_that_the_block_solver_does_not_scatter_is_caught(monkeypatch):
    monkeypatch.setattr(blockwise, "complex_normal", lambda rng, shape: np.zeros(shape))
    assert score_of_blocks("segments", BOTH, 50) > LIMIT
