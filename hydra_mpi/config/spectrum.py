"""The array's one spectrum: its bins, and which baselines share a sky."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from hydra_mpi.config.base import Section

MOST_BINS = 200


def _ascending(edges: list[float]) -> list[float]:
    if not all(low < high for low, high in pairwise(edges)):
        raise ValueError("give the edges in ascending order, each once")
    return edges


Edges = Annotated[
    list[Annotated[float, Field(ge=0, allow_inf_nan=False)]],
    Field(min_length=2, max_length=MOST_BINS + 1),
    AfterValidator(_ascending),
]


class SpectrumSettings(Section):
    #: In h/Mpc. With neither kind of edges, bins are in `k` and four delay bins wide.
    k_edges: Edges | None = None
    #: Bins in `abs(τ)` instead, the same for all baselines.
    delay_edges_ns: Edges | None = None
    #: Baseline vectors this close are one group. 0 groups only the nights of a baseline.
    redundancy_m: float = Field(1.0, ge=0, allow_inf_nan=False)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.k_edges is not None and self.delay_edges_ns is not None:
            raise ValueError("give k_edges or delay_edges_ns, not both")
        return self
