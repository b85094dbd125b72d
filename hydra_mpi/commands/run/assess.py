"""What metadata say of each baseline: whether it can run, its cost, and the room it needs."""

import shutil
import timeit
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hydra_mpi import parallel
from hydra_mpi.config import Config
from hydra_mpi.data import Catalog, Key, Layout
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.fitting import check_model
from hydra_mpi.fitting.cost import estimate_cost
from hydra_mpi.fitting.foregrounds import estimate_modes
from hydra_mpi.store.stores import Demand
from hydra_mpi.workflow.words import duration, size

BATCH = 64
#: A band of more channels than this gets a word about its cost.
WIDE_CHANNELS = 400


class Assessment(NamedTuple):
    channels: int
    #: Of one iteration.
    flops: float
    memory_bytes: int
    #: Of one chain: all its draws, and one checkpoint. Then of the baseline's record.
    draws_bytes: int
    checkpoint_bytes: int
    record_bytes: int

    @property
    def chain_bytes(self) -> int:
        return self.draws_bytes + 2 * self.checkpoint_bytes + self.record_bytes


def assess(layout: Layout, config: Config) -> Assessment:
    check_model(layout, config)
    cost = estimate_cost(layout, config)
    (times, channels), modes = layout.shape, cost.modes
    smooth = estimate_modes(layout, config.foregrounds)
    draws, every = config.sampler.draws, config.output.fields_every
    fields = -(-draws // every) if every else 0
    keeps_sky = (
        config.sampler.scheme == "map" or "sky" in config.sampler.fixed.names or cost.blockwise
    )
    return Assessment(
        channels,
        cost.flops,
        cost.memory_bytes,
        draws * (8 * channels + 16 * modes + 16) + fields * 16 * times * (channels + smooth),
        (96 + 48 * keeps_sky) * times * channels + 32 * modes + 16 * channels + 3000,
        24 * times * channels + 16 * (channels * smooth + (times + channels) * (modes + 3)) + 8000,
    )


def assess_all(
    world: parallel.World,
    catalog: Catalog,
    keys: list[Key],
    config: Config,
    halt: parallel.Halt | None = None,
) -> tuple[dict[Key, Assessment], dict[Key, str]]:
    """On rank 0, return the baselines that can run, and the reasons of those that cannot."""

    def one(key: Key) -> Assessment | str:
        try:
            return assess(catalog.layout(key), config)
        except UnusableBaseline as reason:
            return str(reason)

    found: dict[Key, Assessment | str] = {}
    batches = (keys[start : start + BATCH] for start in range(0, len(keys), BATCH))
    for batch, results in parallel.distribute(world, batches, lambda b: [*map(one, b)], halt):
        found.update(zip(batch, results, strict=True))
    ordered = [(key, found[key]) for key in keys if key in found]
    return (
        {key: value for key, value in ordered if not isinstance(value, str)},
        {key: value for key, value in ordered if isinstance(value, str)},
    )


def wide_band_notices(assessments: Iterable[Assessment], config: Config, ranks: int) -> list[str]:
    """Say how long a wide band will take, before the first slow iteration shows it."""
    every = list(assessments)
    channels = max((one.channels for one in every), default=0)
    if channels <= WIDE_CHANNELS or config.sampler.scheme == "map":
        return []
    settings = config.sampler
    per_flop = (settings.burn_in + settings.draws) / _flops_per_second()
    longest = per_flop * max(one.flops for one in every)
    total = per_flop * settings.chains * sum(one.flops for one in every)
    return [
        f"The band has {channels} channels: expect about "
        f"{duration(max(longest, total / ranks))} on these ranks, or less if the weights are the "
        "same at every time. A narrower band is much quicker: choose one with data.freq_MHz."
    ]


def disk_notices(run: Path, demand: Demand) -> list[str]:
    """Only a warning: targets may end a run early, and a full disk loses nothing."""
    free = shutil.disk_usage(run).free
    if demand.total_bytes <= free:
        return []
    return [
        f"The draws and checkpoints may take {size(demand.total_bytes)}, and posterior.h5 more, "
        f"but the disk has {size(free)} free."
    ]


def _flops_per_second(order: int = 512) -> float:
    matrix = np.asfortranarray(np.eye(order) + np.full((order, order), 0.5 + 0j))
    seconds = min(timeit.repeat(lambda: lapack.zpotrf(matrix), number=1, repeat=3))
    return 4 / 3 * order**3 / seconds
