"""The algebra of additive cross-talk, against dense matrices."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from hydra_mpi.likelihood import crosstalk, dense_system
from tests.likelihood.test_algebra import Impulses, point
from tests.sampler.small import KINDS, Dense, small_model, with_crosstalk

EVERY_MODEL = pytest.mark.parametrize(
    "model", [with_crosstalk(small_model(kind, flat)) for kind in KINDS for flat in (False, True)]
)


@EVERY_MODEL
def test_marginal_likelihood(model, monkeypatch):
    monkeypatch.setattr(crosstalk, "CHUNK_SAMPLES", 2 * model.baseline.vis.size)
    system, dense = dense_system(model), Dense(model)
    points = [point(model, seed) for seed in range(3)]
    offsets = [system.given(*p).log_likelihood - dense.log_likelihood(*p) for p in points]
    assert np.ptp(offsets) < 1e-9


@EVERY_MODEL
def test_draws_and_curvature_have_the_dense_covariance(model):
    dense, where = Dense(model), point(model, 2)
    conditional, counter = dense_system(model).given(*where), Impulses(-1)
    mean, covariance, design = dense.joint_posterior(*where)

    def values(sky):
        return np.r_[sky.total.ravel(), sky.crosstalk]

    both, centre = block_diag(dense.design, np.eye(3)), values(conditional.draw(counter))
    root = np.array([values(conditional.draw(Impulses(i))) - centre for i in range(counter.used)]).T
    np.testing.assert_allclose(centre, both @ mean, atol=1e-9)
    np.testing.assert_allclose(values(conditional.mean), centre, atol=1e-9)
    np.testing.assert_allclose(root @ root.conj().T, both @ covariance @ both.conj().T, atol=1e-9)

    response, weighted = dense.modes * centre[:-3, None], dense.weights[:, None] * design
    kernel = np.diag(dense.weights) - weighted @ covariance @ weighted.conj().T
    expected = response.conj().T @ kernel @ response
    np.testing.assert_allclose(conditional.curvature, expected, atol=1e-8)


@EVERY_MODEL
@pytest.mark.parametrize("chosen", [[1, 2, 6], range(9)])
def test_the_likelihood_of_some_delays_has_the_cross_talk_integrated_out(model, chosen):
    dense, (systematics, bandpower) = Dense(model), point(model, 1)
    delays = np.isin(np.arange(9), chosen)
    part = dense_system(model).given(systematics, bandpower).marginal(delays, bandpower)
    lower, information = np.tril(part.precision[0].T), part.information[0]
    offsets = []
    for seed in range(3):
        trial = np.where(delays, point(model, seed)[1], bandpower)
        variance = trial[delays].repeat(part.rank)
        precision = lower + np.tril(lower, -1).conj().T + np.diag(1 / variance)
        found = np.vdot(information, np.linalg.solve(precision, information)).real
        found -= np.linalg.slogdet(precision * variance)[1]
        offsets.append(found - dense.log_likelihood(systematics, trial))
    assert np.ptp(offsets) < 1e-9
