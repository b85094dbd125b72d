"""Where and how a run is stored."""

from typing import Literal

from pydantic import Field

from hydra_mpi.config.base import Location, Positive, Section


class OutputSettings(Section):
    dir: Location | None = None
    store: Literal["auto", "shards", "mpio"] = "auto"
    checkpoint_seconds: Positive = 60.0
    fields_every: int = Field(0, ge=0)
