"""A chain's random stream."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from hydra_mpi.data.baseline import Layout


def stream(seed: int, layout: Layout, chain: int) -> Generator:
    """Return the generator of one chain. It depends on nothing else: not on the rank."""
    path = [part % 2**32 for part in (layout.key.ant1, layout.key.ant2, layout.pol_number, chain)]
    return Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=path)))


def save_stream(rng: Generator) -> NDArray[np.uint64]:
    state = rng.bit_generator.state
    position, increment = state["state"]["state"], state["state"]["inc"]
    words = (*divmod(position, 2**64), *divmod(increment, 2**64))
    return np.array([*words, state["has_uint32"], state["uinteger"]], np.uint64)


def restore_stream(rng: Generator, saved: NDArray[np.uint64]) -> None:
    words = saved.tolist()
    rng.bit_generator.state = {
        "bit_generator": "PCG64",
        "state": {"state": words[0] << 64 | words[1], "inc": words[2] << 64 | words[3]},
        "has_uint32": words[4],
        "uinteger": words[5],
    }
