"""Signal loss: each group's enters its `Q_b`, so that the estimate and its weights allow for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.response.array import GroupLoss, Response
from hydra_mpi.array.solve.bins import Bins
from hydra_mpi.config import Config
from hydra_mpi.numerics import Real

#: The share of each loss by which it is uncertain. The foregrounds stand only roughly for the EoR
#: in non-redundancy. Errors from time to time are taken as independent, averages as unweighted,
#: and in-painted samples as scattered.
ERRORS = {"non_redundancy": 0.5, "phase_errors": 0.2, "averaging": 0.1, "inpainting": 0.25}
#: A group that keeps less than this has no weight to speak of, and dividing by less is unsafe.
LEAST_KEPT = 0.01


class TotalLoss(NamedTuple):
    #: These are as in `ArraySpectrum`, with the nuisance bins.
    parts: dict[str, Real]
    error: Real
    unmeasured: dict[str, float]


@dataclass(frozen=True)
class Losses:
    groups: tuple[GroupLoss, ...]
    inpainted_ns: float | None = None
    #: As in `Response`.
    gain_loss: float = 0.0
    scale_error: float = 0.0

    def kept(self, bins: Bins) -> Real:
        """Return the (group, bin) share of the EoR's power that the data keep."""
        return np.prod(list(self._kept_parts(bins).values()), axis=0)

    def total(self, bins: Bins, shares: Real) -> TotalLoss:
        """Average over the groups, by their (group, bin) shares of the weight."""
        parts = {
            name: 1 - 1 / np.sum(shares / kept, axis=0)
            for name, kept in self._kept_parts(bins).items()
        }
        parts = {name: np.where(lost > 1e-12, lost, 0.0) for name, lost in parts.items()}
        error = np.sqrt(
            sum((ERRORS[name] * lost / (1 - lost)) ** 2 for name, lost in parts.items())
        )
        unmeasured = {
            name: float(shares.mean(axis=1) @ [getattr(each, name) is None for each in self.groups])
            for name in parts
        }
        return TotalLoss(parts | {"gains": np.full(len(bins), self.gain_loss)}, error, unmeasured)

    def _kept_parts(self, bins: Bins) -> dict[str, Real]:
        lost = {
            name: np.outer([getattr(each, name) or 0 for each in self.groups], np.ones(len(bins)))
            for name in ERRORS
        }
        predicted = [[each.predicted] for each in self.groups]
        lost["non_redundancy"] = np.maximum(lost["non_redundancy"], predicted)
        # A bin that reaches beyond the in-painting's delay is corrected as if all of it did.
        ends_ns = np.array([bins.delays_ns(bins.edges[1:], at) for at in range(len(self.groups))])
        lost["inpainting"] *= ends_ns > (self.inpainted_ns or 0)
        return {name: np.maximum(1 - each, LEAST_KEPT) for name, each in lost.items()}


def losses_of(response: Response, places: Sequence[int], config: Config) -> Losses:
    """`places` are those of the groups that have sums."""
    groups = tuple(response.losses.get(place, GroupLoss(None, None)) for place in places)
    return Losses(groups, config.data.inpainted_ns, response.gain_loss, response.scale_error)
