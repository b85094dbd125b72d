"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), by arviz-stats."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from hydra_mpi.model.model import Record
from hydra_mpi.numerics import Real
from hydra_mpi.parameters import Parameter, parameters_in
from hydra_mpi.results.baseline.chains import ChainDraws, stack, usable_chains

#: ArviZ needs four draws in each half of a chain.
FEWEST_DRAWS = 8
#: Parameters are diagnosed in blocks of about this many numbers, to bound the memory.
BLOCK = 2**18


class Diagnostics(NamedTuple):
    """Each is (parameter,), and NaN where the parameter is held or the chains are too short."""

    rhat: Real
    ess_bulk: Real
    ess_tail: Real
    correlation_time: Real


def diagnose_parameter(record: Record, parameter: Parameter, draws: NDArray[Any]) -> Diagnostics:
    """Diagnose (chain, draw, ...) draws. Complex ones count by the worse of their two parts."""
    draws, held = np.atleast_3d(draws), parameter.name in record.facts["held"]
    if parameter.logarithmic:
        draws = np.log(np.maximum(draws, np.finfo(float).tiny))
    if not np.iscomplexobj(draws):
        return diagnose(draws, held)
    real, imaginary = diagnose(draws.real, held), diagnose(draws.imag, held)
    return Diagnostics(
        np.maximum(real.rhat, imaginary.rhat),
        np.minimum(real.ess_bulk, imaginary.ess_bulk),
        np.minimum(real.ess_tail, imaginary.ess_tail),
        np.maximum(real.correlation_time, imaginary.correlation_time),
    )


def converged(
    record: Record, chains: list[ChainDraws], target_ess: float | None, target_rhat: float | None
) -> bool:
    """Whether every parameter that varies meets the targets that are set, in bulk and tail."""
    chains, length = usable_chains(chains)
    if length < FEWEST_DRAWS:
        return False
    parts = [
        diagnose_parameter(record, parameter, stack(chains, parameter.name, length))
        for parameter in parameters_in(chains[0].draws)
    ]
    rhat = np.concatenate([part.rhat for part in parts])
    ess = np.concatenate([np.minimum(part.ess_bulk, part.ess_tail) for part in parts])
    if np.isnan(ess).all():
        # Only the sky varies, and each draw of it is independent.
        ess = np.array([len(chains) * length])
    return not ((ess < (target_ess or 0)).any() or (rhat > (target_rhat or np.inf)).any())


def diagnose(draws: Real, held: bool = False) -> Diagnostics:
    """Diagnose (chain, draw, parameter) draws. A single chain is compared half against half."""
    chains, length, parameters = draws.shape
    result = np.full((4, parameters), np.nan)
    if held or length < FEWEST_DRAWS:
        return Diagnostics(*result)

    # ArviZ would give a parameter that never moves a perfect ESS.
    moves = (np.ptp(draws, axis=1) > 0).all(axis=0) & np.isfinite(draws).all(axis=(0, 1))
    result[:, ~moves] = np.array([np.inf, 1, 1, chains * length])[:, None]
    moving = np.flatnonzero(moves)
    step = max(1, BLOCK // (chains * length))
    for start in range(0, len(moving), step):
        block = moving[start : start + step]
        result[:, block] = _diagnose(np.ascontiguousarray(np.moveaxis(draws[..., block], -1, 0)))
    return Diagnostics(*result)


def _diagnose(draws: Real) -> Diagnostics:
    """Do what ArviZ's `rank`, `bulk`, `tail` and `mean` do, to (parameter, chain, draw).

    Splitting and ranking are done here, once and for all parameters together: ArviZ repeats them
    for each parameter and statistic, which is most of its time, and refuses a single chain.
    """
    from arviz_stats.base import array_stats

    def rhat(values: Real) -> Real:
        return array_stats.rhat(values, method="identity")

    def ess(values: Real) -> Real:
        return array_stats.ess(values, method="identity")

    half = draws.shape[-1] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    scores = _normal_scores(split)
    folded = _normal_scores(abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    low, high = np.quantile(draws, (0.05, 0.95), axis=(1, 2), keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Diagnostics(
            np.fmax(rhat(scores), rhat(folded)),
            ess(scores),
            np.minimum(ess(split <= low), ess(split <= high)),
            split[0].size / ess(split / np.ptp(split, axis=(1, 2), keepdims=True)),
        )


def _normal_scores(draws: Real) -> Real:
    """Replace each parameter's draws by the normal quantiles of their ranks."""
    from scipy.stats import rankdata

    size = draws[0].size
    ranks = rankdata(draws.reshape(len(draws), size), axis=1)
    # Ties share a mean rank, so ranks are whole or half numbers: a table holds them all.
    table = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    return table[(2 * ranks).astype(np.intp) - 2].reshape(draws.shape)
