"""What a chain will cost.

Operations are counted as LAPACK's on a large matrix. The rest of the work is given in the same
units by constants that were fitted to timings, and are good to a factor of two.
"""

from typing import NamedTuple

from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Layout
from hydra_mpi.fitting.foregrounds import estimate_modes
from hydra_mpi.fitting.kernel import estimate_ranks
from hydra_mpi.fitting.systematics import count_modes
from hydra_mpi.fitting.systematics.crosstalk import count_crosstalk

#: A chain that needs more than this is refused.
MEMORY_LIMIT_BYTES = 64 * 2**30
#: The draws of the `blocks` solver are more correlated, so it must be this many times cheaper.
MARGIN = 2.0


class Sizes(NamedTuple):
    times: int
    channels: int
    #: Under `independent` each time is a segment, of rank 1.
    segments: int
    rank: int
    foreground_modes: int
    systematics_modes: int


def dense_flops(sizes: Sizes, blocks: int, size: int, groups: int) -> float:
    """For `blocks` matrices of this `size`, from `groups` distinct rows of weights."""
    samples = sizes.times * sizes.channels
    flops = blocks * _sweep_flops(size) + 3e3 * samples
    if modes := sizes.systematics_modes:
        # A proposal builds the matrices again, factorises them, and solves for each mode.
        building = 4 * groups * sizes.channels**2 * (sizes.foreground_modes + sizes.rank**2)
        flops = 1.8 * flops + building + modes * (8 * blocks * size**2 + 1500 * samples)
    return flops


def blockwise_flops(sizes: Sizes, coupled: int, hidden: int) -> float:
    """For so many `coupled` delays, with which `hidden` more elements are integrated out."""
    samples, size = sizes.times * sizes.channels, coupled * sizes.rank
    elements = sizes.channels * sizes.rank
    block = _sweep_flops(size) + 4 * hidden * (hidden**2 / 3 + hidden * size + size**2)
    flops = 1.5e7 + sizes.segments * (block + 8 * elements**2 + 4e3 * elements)
    flops += samples * (1e3 + 60 * sizes.foreground_modes)
    if modes := sizes.systematics_modes:
        flops += 2.5e7 + samples * (7e3 + 10 * sizes.foreground_modes**2) + 150 * modes * samples
    return flops


def crosstalk_flops(sizes: Sizes, modes: int, delays: int) -> float:
    """What cross-talk adds to `blockwise_flops`, if it can mimic the EoR at so many delays."""
    size = delays * sizes.rank
    block = _sweep_flops(size) + 8 * modes * size * (size + modes)
    return sizes.segments * block + 24 * modes * sizes.times * sizes.channels


def _sweep_flops(size: int) -> float:
    """A sweep over the band powers is 7/3 factorisations, and small matrices are slow."""
    return 7 / 3 * 4 / 3 * size**3 + 500 * size**2


def blocks_obstacle(config: Config) -> str | None:
    """Return the setting that only the dense solver can serve, if there is one."""
    listed = config.systematics
    has_gain = listed.modes or listed.reflections or listed.boxes
    obstacles = {
        f"sampler.scheme `{config.sampler.scheme}`": config.sampler.scheme != "collapsed",
        "sampler.fixed": config.sampler.fixed.names,
        "cross-talk together with a gain": listed.crosstalk and has_gain,
        "foregrounds.modes of 0": config.foregrounds.modes == 0,
    }
    return next((name for name, present in obstacles.items() if present), None)


def dense_bytes(sizes: Sizes) -> int:
    # A systematics proposal holds a second matrix with its factor.
    stacks = (4.4 if sizes.systematics_modes else 3.4) * sizes.segments * sizes.rank**2
    per_time = sizes.times * (sizes.segments < sizes.times)
    fields = 40 + 6 * sizes.foreground_modes + 6 * sizes.systematics_modes
    return round(
        16 * sizes.channels * ((stacks + per_time) * sizes.channels + sizes.times * fields)
    )


class Cost(NamedTuple):
    #: Of one iteration, with other weights at every time. Equal weights cost far less.
    flops: float
    memory_bytes: int
    #: The most systematics modes that the model can have.
    modes: int
    #: Whether that is for the `blocks` solver. The data have the last word.
    blockwise: bool


def estimate_cost(layout: Layout, config: Config) -> Cost:
    """From metadata alone."""
    times, channels = layout.shape
    modes = count_modes(layout, config.systematics)
    smooth = estimate_modes(layout, config.foregrounds)
    ranks = estimate_ranks(layout, config) if config.eor.time_model == "correlated" else [1] * times
    sizes = Sizes(times, channels, len(ranks), max(ranks), smooth, modes)
    blocks, size = sizes.segments, sizes.rank * channels
    flops = dense_flops(sizes, blocks, size, times)
    coupled = min(smooth + 4, channels)
    added = count_crosstalk(layout, config.systematics)
    shared = min(added, channels)
    fewer = blockwise_flops(sizes, coupled, 10) + crosstalk_flops(sizes, added, shared)
    solver = config.sampler.solver
    pays = solver == "blocks" or (solver == "auto" and MARGIN * fewer < flops)
    if pays and not (blocks_obstacle(config) or (added and modes)):
        fields = times * (channels * (30 + 6 * modes) + 5 * smooth**2)
        matrices = blocks * sizes.rank**2 * (5 * coupled**2 + 3 * channels)
        matrices += 3 * blocks * sizes.rank * (added * channels + sizes.rank * shared**2)
        return Cost(fewer, 16 * (fields + matrices), modes, True)
    flops += 12 * added * blocks * size * (size + added)
    # Given the sky, the cross-talk's modes are made dense.
    dense = config.sampler.scheme == "gibbs" or "sky" in config.sampler.fixed.names
    couplings = added * (6 * blocks * size + 5 * times * channels * dense)
    return Cost(flops, dense_bytes(sizes) + 16 * couplings, modes, False)
