"""Where and how a run is stored."""

from typing import Literal

from pydantic import Field

from hydra_mpi.config.base import Location, Positive, Section


class OutputSettings(Section):
    #: The run directory: new, empty, or a run to go on with. `-o` sets it too.
    dir: Location | None = None
    #: `shards` is a file for each rank, `mpio` one for all. `auto` is `mpio` where h5py has MPI,
    #: but not on NFS.
    store: Literal["auto", "shards", "mpio"] = "auto"
    #: How often each chain is saved, and so the most work that a kill can lose.
    checkpoint_seconds: Positive = 60.0
    #: Keep every n-th draw of the whole fields. 0 keeps none.
    fields_every: int = Field(0, ge=0)
