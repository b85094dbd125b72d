"""The noise that is measured, against the noise that was put in."""

import numpy as np
import pytest

from hydra_mpi import InputError
from hydra_mpi.data import Key
from hydra_mpi.data.cleaning import clean
from hydra_mpi.data.noise.level import measure_level
from hydra_mpi.data.noise.weights import weigh
from hydra_mpi.errors import UnusableBaseline
from tests.data import forms
from tests.data.forms import at, catalog_of, part

FIRST = Key(2, 5, "pI")
SHAPE = 60, 48
PAPER_VARIANCE = 6.47e-4


def white(rng, shape=SHAPE):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def sky(rng, fringe=0.0):
    """Sources 10⁴ times the noise, whose fringe rate (cycles a sample) grows with frequency."""
    time, channel = np.ogrid[: SHAPE[0], : SHAPE[1]]
    rates, delays = fringe + 0.01 * rng.normal(size=30), 0.03 * rng.normal(size=30)
    return 1e4 * sum(
        np.exp(2j * np.pi * (rate * time * (1 + channel / 1000) + delay * channel + rng.random()))
        for rate, delay in zip(rates, delays, strict=True)
    )


def weights_of(rng, pattern):
    return {
        "even": np.ones(SHAPE),
        "moving flags": 1.0 * (rng.random(SHAPE) > 0.15),
        "whole times and channels": np.outer(*(1.0 * (rng.random(n) > 0.2) for n in SHAPE)),
        "uneven": 10 ** rng.uniform(-1, 1, SHAPE),
    }[pattern]


@pytest.mark.parametrize("fringe", [0, 0.4])
@pytest.mark.parametrize("pattern", ["even", "moving flags", "whole times and channels", "uneven"])
def test_a_bright_sky_adds_nothing(pattern, fringe):
    rng = np.random.default_rng(0)
    weights = weights_of(rng, pattern)
    noise = 3 * white(rng) / np.sqrt(np.where(weights > 0, weights, 1))
    level = measure_level(np.where(weights > 0, sky(rng, fringe) + noise, 0), weights)
    assert level.resolved
    assert level.factor == pytest.approx(9, rel=0.12)


def test_the_stated_error_is_the_scatter():
    rng = np.random.default_rng(0)
    levels = [measure_level(white(rng, (16, 16)), np.ones((16, 16))) for _ in range(200)]
    scores = [(level.factor - 1) * np.sqrt(level.freedom) for level in levels]
    assert abs(np.mean(scores)) < 0.25
    assert 0.8 < np.std(scores) < 1.25


def test_unflagged_interference_does_not_raise_the_level():
    vis = white(np.random.default_rng(0))
    vis[[3, 20, 41], [5, 9, 30]] = 1e3
    assert measure_level(vis, np.ones(SHAPE)).factor == pytest.approx(1, rel=0.1)


def test_noise_that_varies_unannounced_gives_its_mean():
    variance = np.linspace(1, 9, SHAPE[1])
    vis = white(np.random.default_rng(0)) * np.sqrt(variance)
    assert measure_level(vis, np.ones(SHAPE)).factor == pytest.approx(5, rel=0.1)


def test_noiseless_data_get_finite_weights_and_a_warning():
    noise = weigh(np.outer(np.arange(1, 21), np.exp(1j * np.arange(16))), np.ones((20, 16)))
    assert np.isfinite(noise.weights).all()
    assert noise.notices[0].kind == "no_white_noise"


def test_plain_arrays():
    vis, nsamples = white(np.random.default_rng(0)), np.full(SHAPE, 4.0)
    vis[0, 0] = np.nan
    vis, nsamples, notices = clean(vis, np.eye(*SHAPE, k=1, dtype=bool), nsamples)
    assert (vis[0, :2] == 0).all()
    assert len(notices) == 1
    np.testing.assert_array_equal(weigh(vis, nsamples, 8.0).weights, 0.5 * (vis != 0))


@pytest.mark.parametrize(("pol", "hands"), [("xy", ["xy"]), ("pI", ["xx", "yy"])])
def test_the_shape_is_the_radiometer_equation(data, clean_file, pol, hands):
    found = catalog_of(clean_file, pol=pol).load(Key(2, 9, pol))
    products = [data.get_data(2, 2, 2 * one) * data.get_data(9, 9, 2 * two) for one, two in hands]
    variance = np.abs(products).sum(axis=0) / (forms.STEP_S * 1e5) / len(hands) ** 2
    np.testing.assert_allclose(1 / found.weights, found.noise["factor"] * variance)
    assert found.noise["factor"] == pytest.approx(1, abs=3 * found.noise["relative_error"])


def test_flagged_autocorrelations_are_filled_in(data, save, expected):
    for where in at(data, (2, 2), 4), at(data, (5, 5), channel=slice(3, 6)):
        data.flag_array[where], data.data_array[where] = True, 1e9
    found = catalog_of(save(data)).load(FIRST)
    np.testing.assert_allclose(found.weights, expected[FIRST].weights, rtol=1e-5)


@pytest.mark.parametrize("fault", ["absent", "flagged", "negative"])
def test_without_usable_autocorrelations_the_shape_is_flat(data, save, fault):
    data.flag_array[at(data, (5, 5))] = fault == "flagged"
    data.data_array[at(data, (5, 5), slice(0, 3))] *= -1 if fault == "negative" else 1
    found = catalog_of(save(part(data, bls=forms.CROSSES) if fault == "absent" else data)).load(
        FIRST
    )
    assert np.ptp(found.weights) == 0
    assert found.noise["shape"] == "flat"


def test_few_times_and_no_autocorrelations_need_a_variance(data, save):
    path = save(part(data, bls=forms.CROSSES, times=forms.times_of(data)[:3]))
    with pytest.raises(UnusableBaseline, match=r"too few.*Set noise.variance"):
        catalog_of(path).load(FIRST)
    assert (catalog_of(path).load(FIRST, noise=False).weights == 1).all()


def test_arrays_from_the_config(tmp_path, clean_file, expected):
    rng = np.random.default_rng(0)
    added, flags, variance = white(rng, (12, 16)), rng.random((12, 16)) < 0.02, np.arange(1.0, 17)
    arrays = {
        "added 2-5": added,
        "count": np.full((12, 16), 4),
        "flags": flags,
        "cov": np.diag(variance),
    }
    for name, array in arrays.items():
        np.save(tmp_path / f"{name}.npy", array)
    noise = {
        "added": tmp_path / "added {ant1}-{ant2}.npy",
        "added_nsamples": tmp_path / "count.npy",
        "covariance": tmp_path / "cov.npy",
    }
    settings = {"flags": tmp_path / "flags.npy", "baselines": [2, 5]}
    found = catalog_of(clean_file, noise, **settings).load(FIRST)
    np.testing.assert_allclose(found.vis, ~flags * (expected[FIRST].vis + added / 2))
    np.testing.assert_allclose(found.weights, ~flags / variance)
    whole = catalog_of(clean_file, noise, flag_whole_channels=True, **settings).load(FIRST)
    assert ((whole.weights == 0) == flags.any(axis=0)).all()
    with pytest.raises(InputError, match=r"`noise.added`: .*added 2-9.npy cannot be read"):
        catalog_of(clean_file, noise)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.eye(16) + 0.01, "is not diagonal"),
        (np.eye(15), r"has shape \(15, 15\).*\(16, 16\) or \(16,\)"),
        (np.zeros(16), "not real and positive"),
        (np.full(16, np.nan), "holds NaN"),
        (np.array(["a"] * 16), "not numbers"),
        (np.array([{}] * 16), "not a whole .npy file of numbers"),
    ],
)
def test_a_bad_array_is_refused_by_its_key(tmp_path, clean_file, array, cause):
    np.save(tmp_path / "cov.npy", array)
    with pytest.raises(InputError, match=f"`noise.covariance`: .*cov.npy .*{cause}"):
        catalog_of(clean_file, {"covariance": tmp_path / "cov.npy"})


@pytest.mark.parametrize("case", [1, 2, 3])
def test_the_papers_cases(data_dir, case):
    catalog = catalog_of(data_dir / "paper" / f"case{case}.uvh5")
    found = catalog.load(catalog.keys[0])
    assert found.noise_variance == pytest.approx(PAPER_VARIANCE, rel=0.05)
    kept = np.random.default_rng(case).random(found.shape) > 0.2
    level = measure_level(found.vis * kept, 1.0 * kept)
    assert level.factor == pytest.approx(PAPER_VARIANCE, rel=0.15)


@pytest.mark.parametrize("band", [[117, 132], [150.3, 167.8]])
def test_real_data_agree_with_differences_in_time(data_dir, band):
    """HERA's sky moves little in 11 s, so fourth differences are an independent measure."""
    catalog = catalog_of(data_dir / "hera" / "phase1-53-54.uvh5", freq_MHz=band)
    found = catalog.load(catalog.keys[0])
    differences = np.diff(np.where(found.weights > 0, found.vis, np.nan), 4, axis=0)
    assert np.nanmean(np.abs(differences) ** 2 * found.weights[2:-2]) / 70 == pytest.approx(1, 0.05)
    assert 0.8 < found.noise["factor"] < 0.9
