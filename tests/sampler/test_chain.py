from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from hydra_mpi.config import Config
from hydra_mpi.data import Key
from hydra_mpi.model.model import Fixed
from hydra_mpi.sampler import Chain
from tests.sampler.small import (
    Dense,
    normal,
    small_model,
    with_bins,
    with_blocks,
    with_data,
    without_modes,
)


def config(fields_every=0, **sampler):
    sampler = {"seed": 3, "burn_in": 30, **sampler}
    return Config.model_validate({"sampler": sampler, "output": {"fields_every": fields_every}})


def bright_model(kind):
    """Foregrounds that pin `b` down, so that burn-in adopts a sketch."""
    model, rng = small_model(kind, flat=True, times=30), np.random.default_rng(1)
    sky = 300 * normal(rng, 30, 2) @ model.foregrounds.basis.T + normal(rng, 30, 9)
    return with_data(model, Dense(model).observe(np.array([0.5, -1j]), sky.ravel(), rng))


def collect(chain, iterations):
    draws = [draw for _ in range(iterations) if (draw := chain.advance())]
    return {name: np.array([d[name] for d in draws if name in d]) for name in draws[0]}


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (bright_model("moving"), {}),
        (small_model("segments"), {}),
        (with_blocks(small_model("segments")), {}),
        (with_blocks(with_bins(without_modes(small_model("moving", flat=True)))), {}),
        (small_model("separable"), {"scheme": "gibbs"}),
        (small_model("moving"), {"fixed": {"sky": True}}),
        (small_model("coupled"), {"fixed": {"bandpower": True}}),
        (small_model("coupled"), {"fixed": {"bandpower": True, "systematics": True}}),
    ],
)
def test_a_chain_rebuilt_at_every_iteration_gives_the_same_bits(model, settings):
    settings = config(fields_every=2, **settings)
    whole, broken = Chain(model, settings, 1), Chain(model, settings, 1)
    shapes = {name: (a.shape, a.dtype) for name, a in whole.snapshot().items()}
    for _ in range(36):
        broken = Chain(model, settings, 1, broken.snapshot())
        np.testing.assert_equal(broken.advance(), whole.advance())
    np.testing.assert_equal(broken.snapshot(), whole.snapshot())
    assert shapes == {name: (a.shape, a.dtype) for name, a in whole.snapshot().items()}


def test_adaptation_ends_with_burn_in():
    chain = Chain(bright_model("moving"), config(), 0)
    for _ in range(30):
        chain.advance()
    tuned = chain.state.proposal
    collect(chain, 40)
    assert tuned.sketch is not None
    assert chain.state.proposal is tuned


def test_the_stream_depends_on_seed_pair_polarisation_and_chain():
    model = small_model("moving")

    def first(seed=3, index=0, **layout):
        other = replace(model, baseline=replace(model.baseline, **layout))
        return Chain(other, config(seed=seed, burn_in=0), index).advance()["bandpower"][0]

    others = [first(seed=4), first(index=1), first(key=Key(1, 0, "pI")), first(pol_number=-5)]
    assert first() == first()
    assert len({first(), *others}) == 5


def test_moments_chi_square_and_log_posterior_are_those_of_the_stored_fields():
    model = small_model("moving")
    dense, chain = Dense(model), Chain(model, config(fields_every=1, burn_in=2), 0)
    draws, saved = collect(chain, 22), chain.snapshot()
    fields = {
        "eor": draws["eor"],
        "foreground": draws["foreground_amplitudes"] @ model.foregrounds.basis.T,
        "gain": 1 + np.tensordot(draws["systematics"], model.systematics.modes, 1),
    }
    fields["sky"] = fields["eor"] + fields["foreground"]
    for name, field in fields.items():
        np.testing.assert_allclose(saved[f"moments_{name}_mean"], field.mean(axis=0), atol=1e-12)
        np.testing.assert_allclose(saved[f"moments_{name}_m2"], 20 * field.var(axis=0), atol=1e-10)
    residual = model.baseline.vis - fields["gain"] * fields["sky"]
    misfit = (model.baseline.weights * np.abs(residual) ** 2).sum(axis=(1, 2))
    np.testing.assert_allclose(draws["chisq"], misfit / np.count_nonzero(model.baseline.weights))
    for i, bandpower in enumerate(draws["bandpower"]):
        x = np.append(draws["eor"][i].ravel() @ dense.eor.conj(), draws["foreground_amplitudes"][i])
        expected = (
            misfit[i]
            + np.vdot(x, dense.prior(bandpower) @ x).real
            + 6 * np.log(bandpower).sum()
            + np.log(bandpower[model.bandpower_prior.log_uniform]).sum()
            + (np.abs(draws["systematics"][i] / 0.8) ** 2).sum()
        )
        assert draws["log_posterior"][i] == pytest.approx(-expected)


@pytest.mark.parametrize("scheme", ["gibbs", "collapsed"])
@pytest.mark.parametrize("held", ["bandpower", "systematics", "sky"])
def test_what_is_held_at_its_best_fit_stays_and_the_rest_moves(scheme, held):
    settings = config(fields_every=1, scheme=scheme, burn_in=0, fixed={held: True})
    draws, other = (collect(Chain(small_model("coupled"), settings, i), 15) for i in range(2))
    for name, key in {"bandpower": "bandpower", "systematics": "systematics", "sky": "eor"}.items():
        assert (draws[key] == other[key][0]).all() == (name == held)
        assert (draws[key] == draws[key][0]).all() == (name == held)


def test_given_values_are_held():
    model, rng = small_model("separable"), np.random.default_rng(0)
    fixed = Fixed(np.full(9, 7.0), np.array([1j, 2]))
    settings = config(burn_in=0, fixed={"bandpower": 7, "systematics": [[0, 1], [2, 0]]})
    draws = collect(Chain(replace(model, fixed=fixed), settings, 0), 3)
    assert (draws["bandpower"] == 7).all()
    assert (draws["systematics"] == [1j, 2]).all()

    coefficients = normal(rng, 3, 9)
    eor = (Dense(model).eor @ coefficients.ravel()).reshape(6, 9)
    fixed = Fixed(eor=eor, foreground=normal(rng, 6, 2) @ model.foregrounds.basis.T)
    chain = Chain(replace(model, fixed=fixed), config(1, burn_in=0, fixed={"sky": "a.npz"}), 0)
    assert (collect(chain, 3)["eor"] == eor).all()
    np.testing.assert_allclose(chain.state.sky.beta, (np.abs(coefficients) ** 2).sum(axis=0))


@pytest.mark.parametrize("kind", ["moving", "coupled"])
@pytest.mark.parametrize("brightness", [1, 20])
def test_map_is_the_peak_that_a_general_optimiser_finds(kind, brightness):
    model, rng = small_model(kind, flat=True, channels=7), np.random.default_rng(2)
    sky = brightness * normal(rng, 6, 2) @ model.foregrounds.basis.T + normal(rng, 6, 7)
    model = with_data(model, Dense(model).observe(np.array([0.5, -1j]), sky.ravel(), rng))
    dense, prior = Dense(model), model.bandpower_prior

    def loss(x):
        return np.sum(x[:4] ** 2) / 0.8**2 - dense.log_likelihood(x[:4].copy().view(complex), x[4:])

    bounds = [(None, None)] * 4 + list(zip(prior.low, prior.high, strict=True))
    best = optimize.minimize(loss, np.append(np.zeros(4), np.ones(7)), bounds=bounds)
    found = Chain(model, config(scheme="map"), 0).advance()
    assert loss(np.append(found["systematics"].view(float), found["bandpower"])) < best.fun + 0.02
