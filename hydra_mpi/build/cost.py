"""What a chain will cost, from metadata alone."""

from typing import NamedTuple

from hydra_mpi.build.foregrounds import estimate_modes
from hydra_mpi.build.kernel import estimate_ranks
from hydra_mpi.build.systematics import count_modes
from hydra_mpi.build.systematics.crosstalk import count_crosstalk
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Layout

#: A chain that needs more than this is refused.
MEMORY_LIMIT_BYTES = 64 * 2**30


class Cost(NamedTuple):
    #: Of one iteration, with other weights at every time. Equal weights cost far less.
    flops: float
    memory_bytes: int
    #: The most systematics modes that the model can have.
    modes: int


def estimate_cost(layout: Layout, config: Config) -> Cost:
    times, channels = layout.shape
    modes = count_modes(layout, config.systematics)
    smooth = estimate_modes(layout, config.foregrounds)
    if config.eor.time_model == "correlated":
        ranks = estimate_ranks(layout, config)
        blocks, size, per_time = len(ranks), max(ranks) * channels, times * channels**2
    else:
        blocks, size, per_time = times, channels, 0
    # A sweep over the band powers is 7/3 factorisations; a systematics proposal is one more,
    # and holds a second matrix with its factor.
    factorisations, stacks = (10 / 3, 4.4) if modes else (7 / 3, 3.4)
    flops = factorisations * blocks * 4 / 3 * size**3
    if modes:
        flops += 4 * times * channels**2 * smooth + 8 * modes * blocks * size**2
    fields = times * channels * (40 + 6 * smooth + 6 * modes)
    added = count_crosstalk(layout, config.systematics)
    flops += 12 * added * blocks * size * (size + added)
    # Given the sky, the cross-talk's modes are made dense.
    dense = config.sampler.scheme == "gibbs" or "sky" in config.sampler.fixed.names
    fields += added * (6 * blocks * size + 5 * times * channels * dense)
    return Cost(flops, round(16 * (stacks * blocks * size**2 + per_time + fields)), modes)
