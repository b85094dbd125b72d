"""What every piece of one fit's work shares: the network, the settings and the stored arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from hydra_mpi.data import Catalog
from hydra_mpi.instrument.coupling.network import Network, PairGroup, Single
from hydra_mpi.instrument.coupling.response import Response
from hydra_mpi.instrument.coupling.smooth import Smooth, smooth

#: Foreground windows are rounded up to this, so that groups share their filters.
WINDOW_STEP_NS = 10.0


class Shelf(Protocol):
    """Arrays by name, which every rank can read. A dict serves one process."""

    def __getitem__(self, name: str, /) -> NDArray[Any]: ...
    def __setitem__(self, name: str, values: NDArray[Any], /) -> None: ...
    def __contains__(self, name: str, /) -> bool: ...


@dataclass(frozen=True)
class FitJob:
    #: Of all the night's baselines.
    catalog: Catalog
    network: Network
    tail_ns: float
    #: The foregrounds reach this far beyond the horizon.
    buffer_ns: float
    #: What is needed only until the fit ends, and what is kept.
    scratch: Shelf
    kept: Shelf
    #: Of the draw. It depends on the night and the polarisation alone.
    seed: tuple[int, ...]

    @cached_property
    def response(self) -> Response:
        return Response.of(self.network, self.tail_ns)

    @property
    def time_blocks(self) -> list[slice]:
        return self.network.blocks(len(self.network.lst_rad))

    @property
    def mode_blocks(self) -> list[slice]:
        return self.network.blocks(len(self.network.modes))

    def cycles(self, group: PairGroup, beyond_ns: float) -> float:
        """Return a delay beyond a group's horizon, in cycles per channel."""
        delay_ns = 1e9 * group.length_m / speed_of_light + beyond_ns
        freq_Hz = self.network.freq_Hz
        step = 1e-9 * WINDOW_STEP_NS * (freq_Hz[1] - freq_Hz[0])
        return float(np.ceil(delay_ns / WINDOW_STEP_NS) * step)

    def foregrounds(self, group: PairGroup, brightness: float) -> Smooth:
        return smooth(len(self.network.freq_Hz), self.cycles(group, self.buffer_ns), brightness)

    # A (channel, pair, time or mode) array is stored in tiles, so that it can be read either way.

    def put_bundle(self, name: str, bundle: int, values: NDArray[Any], blocks: list[slice]) -> None:
        for block, columns in enumerate(blocks):
            self.scratch[f"{name}-{bundle}-{block}"] = np.ascontiguousarray(values[..., columns])

    def put_block(self, name: str, block: int, values: Single) -> None:
        for bundle in range(len(self.network.bundles)):
            rows = self.network.rows(bundle)
            self.scratch[f"{name}-{bundle}-{block}"] = np.ascontiguousarray(values[:, rows])

    def bundle(self, name: str, bundle: int) -> NDArray[Any]:
        blocks = range(len(self.time_blocks))
        return np.concatenate([self.scratch[f"{name}-{bundle}-{at}"] for at in blocks], axis=2)

    def block(self, name: str, block: int) -> NDArray[Any]:
        bundles = range(len(self.network.bundles))
        return np.concatenate([self.scratch[f"{name}-{at}-{block}"] for at in bundles], axis=1)


#: `spread(work, count)` is `[work(job, piece) for piece in range(count)]`, on any ranks.
Spread = Callable[[Callable[[FitJob, int], Any], int], list[Any]]
