import numpy as np
import pytest
from scipy.optimize import least_squares

from hydra_mpi.likelihood.gain_fit import fit_gain
from tests.sampler.small import normal, small_model


@pytest.mark.parametrize("brightness", [30, 1e7])
def test_the_fit_is_the_one_that_scipy_finds_over_all_amplitudes_at_once(brightness):
    model, rng = small_model("moving", times=8, channels=16), np.random.default_rng(0)
    basis, modes, weights = model.foregrounds.basis, model.systematics.modes, model.baseline.weights
    weights[3] = 0
    truth = np.append([2, -1.5j], brightness * normal(rng, 16))

    def visibilities(x):
        return (1 + np.tensordot(x[:2], modes, 1)) * (x[2:].reshape(8, 2) @ basis.T)

    def residual(x):
        return (np.sqrt(weights) * (vis - visibilities(x.copy().view(complex)))).ravel().view(float)

    vis = visibilities(truth) + normal(rng, 8, 16)
    best = least_squares(residual, truth.view(float), method="lm", ftol=1e-12, xtol=1e-15)
    fit = fit_gain(vis, weights, basis, modes, 1e3)
    assert fit.chisq == pytest.approx(2 * best.cost, abs=0.03)
    np.testing.assert_allclose(fit.amplitudes, best.x[:4].view(complex), atol=0.3 / brightness)
