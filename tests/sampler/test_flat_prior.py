"""The foreground prior that is flat as seen through the gain. It is improper, so Geweke's test
cannot reach it."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import problems
from hydra_mpi.config import Config
from hydra_mpi.likelihood import System
from hydra_mpi.model.model import Fixed
from hydra_mpi.sampler import Chain
from tests.sampler.small import Dense, small_model

BANDPOWER = np.full(7, 3.0)
#: Narrow enough that the posterior has one peak: `gibbs` does not cross to a second.
PRIOR_STD = 2.0


def with_one_mode(as_seen):
    model = small_model("coupled", flat=True, channels=7, smooth=4, prior_std=PRIOR_STD)
    return replace(
        model,
        foregrounds=replace(model.foregrounds, flat_as_seen=as_seen),
        systematics=replace(model.systematics, modes=model.systematics.modes[:1]),
        fixed=Fixed(bandpower=BANDPOWER),
    )


def statistics(amplitudes):
    return np.array([amplitudes.real, amplitudes.imag, abs(amplitudes) ** 2])


@pytest.fixture(scope="module")
def by_quadrature():
    axis = np.linspace(-8, 8, 41)
    grid, means = (axis + 1j * axis[:, None]).ravel(), {}
    for as_seen in (False, True):
        dense = Dense(with_one_mode(as_seen))
        logs = [dense.log_likelihood(b[None], BANDPOWER) - abs(b / PRIOR_STD) ** 2 for b in grid]
        means[as_seen] = np.average(statistics(grid), 1, np.exp(logs - np.max(logs)))
    return means


def test_the_likelihood_is_the_dense_one_times_that_prior():
    model = with_one_mode(True)
    points = [(np.array([b]), BANDPOWER) for b in (0j, 2 + 1j, -3j)]
    found = np.array([System(model).given(*point).log_likelihood for point in points])
    for as_seen in (False, True):
        dense = Dense(with_one_mode(as_seen))
        offsets = found - [dense.log_likelihood(*point) for point in points]
        assert (np.ptp(offsets) < 1e-9) == as_seen


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["gibbs", "collapsed"])
def test_both_schemes_follow_it_and_not_the_plain_flat_prior(scheme, by_quadrature):
    settings = {"seed": 0, "scheme": scheme, "fixed": {"bandpower": 3.0}}
    chain = Chain(with_one_mode(True), Config.model_validate({"sampler": settings}), 0)
    draws = [draw["systematics"][0] for _ in range(5100) if (draw := chain.advance())]
    batches = statistics(np.array(draws)).reshape(3, 25, -1).mean(axis=2)
    mean, error = batches.mean(axis=1), batches.std(axis=1, ddof=1) / 5
    assert (abs(mean - by_quadrature[True]) < 4 * error).all()
    assert (abs(mean - by_quadrature[False]) > 4 * error).any()


@pytest.mark.usefixtures("data_dir")
def test_real_data_show_no_reflection_where_there_is_none():
    model, config = problems.from_file(
        "hera/phase1-53-54.uvh5",
        data={"freq_MHz": [150.3, 154.2]},
        systematics={"reflections": {"delay_ns": 2500}},
        sampler={"burn_in": 40},
    )

    def departure(model):
        """Of the gain's mean from 1, in its standard deviations."""
        chain = problems.burnt_in(model, config)
        draws = np.array([chain.advance()["systematics"] for _ in range(150)])
        return np.linalg.norm(draws.mean(axis=0)) / np.linalg.norm(draws.std(axis=0))

    plain = replace(model.foregrounds, flat_as_seen=False)
    assert departure(model) < 1.5
    assert departure(replace(model, foregrounds=plain)) > 3
