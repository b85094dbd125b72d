"""The array's one spectrum: its bins, and which baselines share a sky."""

import re
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hydra_mpi.config.base import Positive, Section, Several

MOST_BINS = 200
#: Antennas, polarisation and night. Any may be left out, but the polarisation needs the antennas.
MEMBER_PATTERN = re.compile(r"(?:(\d+)-(\d+)(?:-([A-Za-z]+))?)?(?:@(\d+))?")


def _ascending(edges: list[float]) -> list[float]:
    if not all(low < high for low, high in pairwise(edges)):
        raise ValueError("give the edges in ascending order, each once")
    return edges


def _member_pattern(value: object) -> str:
    # YAML cannot begin a plain word with @, so a night may be a bare number.
    text = f"@{value}" if str(value).isdecimal() else str(value)
    if not (text and MEMBER_PATTERN.fullmatch(text)):
        raise ValueError(
            "name a member as 12-13-xx@2459861, a baseline as 12-13, or a night as 2459861"
        )
    return text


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
    #: Each baseline's delays within its horizon plus this are cut.
    wedge_buffer_ns: float | None = Field(None, ge=0, allow_inf_nan=False)
    #: Baseline vectors this close are one group. 0 groups only the nights of a baseline.
    redundancy_m: float = Field(1.0, ge=0, allow_inf_nan=False)
    #: Members, baselines or nights to leave out.
    exclude: Several[Annotated[str, BeforeValidator(_member_pattern)]] = Field(default_factory=list)
    #: `trust` takes the calibration as it is, in place of measuring each member's gain.
    gains: Literal["measure", "trust"] = "measure"
    #: `ignore` weighs the members by their noise alone, whatever they disagree on.
    excess: Literal["measure", "ignore"] = "measure"
    #: For each rank. Groups that do not fit are kept on disk.
    memory_GB: Positive = 2.0

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.k_edges is not None and self.delay_edges_ns is not None:
            raise ValueError("give k_edges or delay_edges_ns, not both")
        return self
