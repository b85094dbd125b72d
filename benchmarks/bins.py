"""How near the noise the HERA baseline's limits come with band powers in bins of 400 ns."""

from collections.abc import Iterator

import numpy as np

from benchmarks import problems
from benchmarks.timing import Row, show
from hydra_mpi.config import Config
from hydra_mpi.model import Model
from hydra_mpi.sampler import one_thread
from hydra_mpi.search.modelling import build_model

DRAWS = 600
FAR_NS = 2000


def sample(model: Model, config: Config) -> np.ndarray:
    chain = problems.burnt_in(model, config)
    return np.array([chain.advance()["bandpower"] for _ in range(DRAWS)])


def measure() -> Iterator[Row]:
    model, config = problems.hera("correlated", eor={"bin_width_ns": 400}, sampler={"burn_in": 20})
    prior, baseline = model.bandpower_prior, model.baseline
    bounds = (prior.low.min() / 100, prior.high.max() * 100)
    wider = config.changed("eor", bounds=bounds).changed("sampler", seed=2)
    with one_thread():
        draws, other = sample(model, config), sample(build_model(baseline, wider), wider)

    far = np.abs(baseline.delay_ns) > FAR_NS
    noise = 1 / baseline.weights.sum(axis=0).mean()
    usual, raised = (np.median(np.quantile(x, 0.95, axis=0)[far]) / noise for x in (draws, other))
    yield Row(
        f"Median limit beyond {FAR_NS} ns, over the noise of the time average",
        f"{usual:.2f}",
        "at most 3",
        bool(usual <= 3),
    )
    change = abs(raised / usual - 1)
    yield Row("Its change with 100 times wider bounds", f"{change:.1%}", "under 10%", change < 0.1)
    longest = problems.correlation_times(np.log(draws[:, prior.first_delays])).max()
    yield Row("The longest correlation time", f"{longest:.1f}", "at most 5", bool(longest <= 5))


if __name__ == "__main__":
    show(measure())
