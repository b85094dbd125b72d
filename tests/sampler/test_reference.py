"""The sampler on the paper's data and on real data."""

import numpy as np
import pytest

from benchmarks import problems

pytestmark = pytest.mark.usefixtures("data_dir")


def draw(chain, count):
    draws = [chain.advance() for _ in range(count)]
    return {name: np.array([each[name] for each in draws]) for name in draws[0]}


@pytest.mark.parametrize("case", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3))])
def test_the_papers_cases_match_their_exact_posteriors(case, data_dir):
    exact = np.load(data_dir / f"paper/case{case}-posterior.npz")
    draws = draw(problems.burnt_in(*problems.paper(case)), 1200)
    for name, values, slowest in (
        ("systematics", draws["systematics"], 5),
        ("log_bandpower", np.log(draws["bandpower"]), 10),
    ):
        width = exact[f"{name}_std"]
        assert (np.abs(values.mean(axis=0) - exact[f"{name}_mean"]) < 0.3 * width).all()
        np.testing.assert_allclose(values.std(axis=0), width, rtol=0.25)
        assert problems.correlation_times(values.view(float)).max() <= slowest


@pytest.mark.parametrize("case", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_correlated_model_mixes(case):
    found = problems.rate(problems.burnt_in(*problems.paper(case, "correlated", burn_in=30)), 300)
    assert found.systematics <= 5
    assert found.bandpower <= 10


@pytest.mark.parametrize("time_model", ["independent", "correlated"])
def test_the_hera_baseline_fits_and_is_in_painted(time_model):
    model, config = problems.hera(time_model, sampler={"burn_in": 3})
    chain = problems.burnt_in(model, config)
    assert 0.9 < draw(chain, 4)["chisq"].mean() < 1.1
    flagged, saved = model.record.arrays["weights"] == 0, chain.snapshot()
    assert flagged.any()
    for name in ("eor", "foreground", "gain"):
        assert np.isfinite(saved[f"moments_{name}_mean"][flagged]).all()
