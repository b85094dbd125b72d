"""How far the HERA baseline's upper limits move when the prior's upper bounds rise a hundredfold.

A 95% limit from a few hundred draws scatters by more than the change in question. So each draw
contributes each band power's whole distribution given the others, and those are averaged.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks import problems
from benchmarks.timing import Row, show
from hydra_mpi.fitting.kernel import build_time_basis
from hydra_mpi.numerics import power
from hydra_mpi.sampler import Chain, one_thread

DRAWS, GRID = 300, 400


def measure() -> Iterator[Row]:
    model, config = problems.hera("correlated", sampler={"burn_in": 20, "solver": "dense"})
    prior = model.bandpower_prior
    wider = replace(prior, high=100 * prior.high)
    _, basis, _ = build_time_basis(
        model.baseline, model.foregrounds, model.systematics, wider, config
    )
    with one_thread():
        usual = upper_limits(problems.burnt_in(model, config))
        raised = replace(model, bandpower_prior=wider, time_basis=basis)
        change = np.abs(upper_limits(problems.burnt_in(raised, config)) / usual - 1)
    clear = ~model.record.arrays["foreground_dominated"] & (usual <= 0.01 * prior.high)
    yield Row(
        f"Change in the limits of the {clear.sum()} unmarked delays of {len(clear)}",
        f"median {np.median(change[clear]):.1%}, largest {change[clear].max():.1%}, "
        f"{np.sum(change[clear] >= 0.2)} over 20%",
        "under 20%",
        bool(change[clear].max() < 0.2),
    )


def upper_limits(chain: Chain) -> np.ndarray:
    """Return the 95% limits under the uniform prior, for a model that is one coupled block."""
    prior = chain.model.bandpower_prior
    grid = np.geomspace(prior.low, prior.high, GRID, axis=1)
    delays, density = np.arange(len(grid)), np.zeros_like(grid)
    data = chain.state.conditional._likelihood  # With no systematics it never changes.
    lower = np.tril(data.precision[0].T)
    precision, rank = lower + np.tril(lower, -1).conj().T, data.system.eor.rank
    for _ in range(DRAWS):
        bandpower = chain.advance()["bandpower"]
        inverse = np.linalg.inv(precision + np.diag(1 / bandpower.repeat(rank)))
        mean = (inverse @ data.information[0]).reshape(-1, rank)
        variances, axes = np.linalg.eigh(inverse.reshape(2 * mean.shape)[delays, :, delays])
        squares = power(np.einsum("kij,ki->kj", axes.conj(), mean) / variances)[:, None]
        ratio = grid[..., None] * np.maximum(1 / variances - 1 / bandpower[:, None], 0)[:, None]
        logs = np.sum(grid[..., None] * squares / (1 + ratio) - np.log1p(ratio), axis=2)
        weights = grid * np.exp(logs - logs.max(axis=1, keepdims=True))
        density += weights / weights.sum(axis=1, keepdims=True)
    levels = (np.cumsum(density, axis=1) - density / 2) / DRAWS
    return np.array([np.interp(0.95, *row) for row in zip(levels, grid, strict=True)])


if __name__ == "__main__":
    show(measure())
