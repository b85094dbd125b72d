"""Geweke's test of the joint distribution.

A chain that alternates the sampler's steps with new data from the likelihood keeps the prior as
its distribution if, and in practice only if, every step is right.
"""

import copy
from dataclasses import replace

import numpy as np
import pytest

from hydra_mpi.likelihood import System, block_system, dense_system
from hydra_mpi.likelihood.conditional import GivenGain
from hydra_mpi.likelihood.foregrounds import ForegroundSpace
from hydra_mpi.sampler.proposal import ComplexNormal, Proposal
from hydra_mpi.sampler.state import State
from hydra_mpi.sampler.steps import SCHEMES, draw_bandpowers, move_bandpowers
from tests.sampler.small import Dense, exact_state, small_model, with_data

#: Of about 45 statistics, each nearly normal, the largest passes this once in 350 times.
LIMIT = 4.0
#: The amplitudes' prior: wide enough that the gain is far from 1 and `b` far from Gaussian.
SPREAD = 3.0


def worst_score(kind, steps, proposal=None, chains=300, length=3, extras=(), spread=SPREAD):
    """Return the largest z-score of statistics whose expectation is zero for a right sampler.

    Each chain starts with an exact draw of the joint distribution, so there is no burn-in, and
    the chains are independent however slowly they mix.
    """
    model = small_model(kind, times=4, channels=7, smooth=3, prior_std=spread)
    for extend in extras:
        model = extend(model)
    dense, prior, rng = Dense(model), model.bandpower_prior, np.random.default_rng(0)
    seen, system = dense.weights > 0, (block_system if model.blocks else dense_system)(model)
    in_time = (np.abs(dense.eor[:, ::7]) ** 2).sum()
    smooth_variance = np.trace(np.linalg.inv(model.foregrounds.precision)).real

    def of_parameters(systematics, bandpower):
        """Compared between the chain's two ends, which have the same distribution."""
        logs = np.log(bandpower)
        gain = np.abs(1 + dense.modes @ systematics) ** 2
        return np.concatenate([
            logs, logs**2, [logs[prior.log_uniform].sum(), logs[~prior.log_uniform].sum()],
            systematics.real, systematics.imag, np.abs(systematics) ** 2, [np.log(gain.mean())],
        ])  # fmt: skip

    def of_fit(start, state, vis):
        """Averaged along the chain."""
        sky, bandpower = state.sky, state.bandpower
        residual = (vis - state.conditional.gain * sky.total).ravel()
        residual -= dense.crosstalk @ sky.crosstalk
        dense.vis = vis.ravel()
        moved = dense.log_likelihood(state.systematics, bandpower)
        return np.concatenate([
            sky.beta / bandpower / system.samples - 1,
            np.abs(sky.crosstalk) ** 2 - 1,
            [
                np.mean(sky.beta / bandpower) / system.samples - 1,
                moved - dense.log_likelihood(*start),
                np.mean(dense.weights[seen] * np.abs(residual[seen]) ** 2) - 1,
                np.sum(np.abs(sky.eor) ** 2) / (in_time * bandpower.sum()) - 1,
                np.mean(np.sum(np.abs(sky.amplitudes) ** 2, axis=1)) / smooth_variance - 1,
            ],
        ])  # fmt: skip

    scores = []
    for _ in range(chains):
        *point, vis = dense.draw_truth(rng)
        first, fits = of_parameters(*point), []
        state = model.blocks and exact_state(system, vis, *point, rng)
        for _ in range(length):
            system = copy.copy(system)
            system.model = with_data(model, vis)
            if model.blocks:
                system.reference = GivenGain(system, model.blocks.systematics)
                vars(system).pop("even", None)  # It holds the data.
                given = (
                    state.conditional.coefficients,
                    *[state.sky.crosstalk] * bool(model.crosstalk),
                )
                state = State(system.given(*point, *given), state.sky)
            else:
                state = State(system.given(*point), proposal=proposal or Proposal())
            for step in steps:
                state = step(system.model, state, rng)
            fits.append(of_fit(point, state, vis))
            point = state.systematics, state.bandpower
            vis = dense.observe(
                state.systematics, state.sky.total.ravel(), rng, state.sky.crosstalk
            )
        scores.append(np.append(of_parameters(*point) - first, np.mean(fits, axis=0)))
    scores = np.array(scores)[:, np.any(scores, axis=0)]  # With no modes, the gain never changes.
    worst = np.max(np.abs(np.mean(scores, axis=0)) / np.std(scores, axis=0, ddof=1))
    return worst * np.sqrt(chains)


@pytest.mark.parametrize("scheme", ["gibbs", "collapsed"])
@pytest.mark.parametrize("kind", ["moving", "coupled"])
def test_schemes_keep_the_joint_distribution(kind, scheme):
    assert worst_score(kind, SCHEMES[scheme]) < LIMIT


@pytest.mark.parametrize(
    ("kind", "step"), [("shared", 1.3), ("separable", 0.7), ("segments", 1.3), ("chirped", 0.7)]
)
def test_tuned_paths_keep_the_joint_distribution(kind, step):
    other = System(small_model(kind, times=4, channels=7, smooth=3))
    tuned = Proposal(step, other.given(np.array([0.3j, -1]), np.ones(7)).sketch())
    assert tuned.sketch
    assert worst_score(kind, SCHEMES["collapsed"], tuned, chains=150) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["gibbs", "collapsed"])
@pytest.mark.parametrize("kind", ["moving", "shared", "separable", "segments", "chirped"])
def test_long_chains_keep_the_joint_distribution(kind, scheme):
    assert worst_score(kind, SCHEMES[scheme], chains=2000, length=5) < LIMIT


@pytest.mark.parametrize(
    ("kind", "scheme", "victim"),
    [("moving", "gibbs", draw_bandpowers), ("coupled", "collapsed", move_bandpowers)],
)
def test_a_forgotten_jacobian_is_caught(kind, scheme, victim):
    def broken(model, state, rng):
        prior = replace(model.bandpower_prior, log_uniform=np.ones(7, bool))
        return victim(replace(model, bandpower_prior=prior), state, rng)

    steps = [broken if step is victim else step for step in SCHEMES[scheme]]
    assert worst_score(kind, steps, chains=100) > LIMIT


def test_a_forgotten_reverse_density_is_caught(monkeypatch):
    monkeypatch.setattr(ComplexNormal, "log_density", lambda self, point: 0.0)
    assert worst_score("moving", SCHEMES["collapsed"]) > LIMIT


def test_a_forgotten_determinant_is_caught(monkeypatch):
    whiten = ForegroundSpace.whiten
    monkeypatch.setattr(
        ForegroundSpace, "whiten", lambda *args: replace(whiten(*args), log_determinant=0.0)
    )
    assert worst_score("moving", SCHEMES["collapsed"]) > LIMIT
