"""What each modelled systematic costs: the factor by which it raises each bin's thermal error."""

from dataclasses import dataclass

import numpy as np

from hydra_mpi.array.reduce.information import WHOLE
from hydra_mpi.array.solve.bins import Bins
from hydra_mpi.array.solve.estimate import Estimate
from hydra_mpi.array.solve.passes import Evaluate
from hydra_mpi.array.solve.statistics import Statistics
from hydra_mpi.array.toeplitz import product_lags
from hydra_mpi.numerics import Complex, Mask, Real

#: Stands for all the templates.
ALL = "all"


@dataclass(frozen=True)
class _Fishers:
    """Returns a group's (bin, bin) `F` with all the templates, and without those of each kind."""

    bins: Bins

    def __call__(self, statistics: Statistics, place: int) -> dict[str, Real]:
        covariances, taken = self.bins.covariances(place), dict(statistics.taken)
        left = taken.pop(WHOLE) - sum(taken.values())

        def fisher(precision: Complex) -> Real:
            return covariances @ product_lags(precision[None, :, None]) @ covariances.T

        return {ALL: fisher(left)} | {kind: fisher(left + own) for kind, own in taken.items()}


def template_costs(thermal: Estimate, evaluate: Evaluate) -> dict[str, Real]:
    """Return the (bin,) factors, by kind of template. They are NaN in a hidden bin.

    They are worked out from `K` summed over the modes in time, which is exact for one mode. Among
    many modes, a template takes a few whole ones, and the error grows only as the root of that.
    """
    found = evaluate(_Fishers(thermal.likelihood.bins))
    kinds = sorted({kind for each in found for kind in each} - {ALL})
    if not kinds:
        return {}
    one_mode = np.mean([one.concentration for each in thermal.summaries for one in each.members])
    errors = {
        kind: _errors(
            np.sum([each.get(kind, each[ALL]) for each in found], axis=0), ~thermal.hidden
        )
        for kind in (ALL, *kinds)
    }
    return {kind: (errors[ALL] / errors[kind]) ** ((1 + one_mode) / 2) for kind in kinds}


def _errors(fisher: Real, seen: Mask) -> Real:
    errors, fisher = np.full(len(seen), np.nan), fisher[np.ix_(seen, seen)]
    roots = np.sqrt(fisher.diagonal().clip(1e-300))
    inverse = np.linalg.pinv(fisher / np.outer(roots, roots), hermitian=True)
    errors[seen] = np.sqrt(inverse.diagonal().clip(1)) / roots
    return errors
