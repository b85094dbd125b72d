"""A baseline's chains, as they come from the sampler or the store."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.numerics import Arrays, Complex, Real, power

#: Chains are cut to one length, so one with less than this share of the longest is left out.
SHORTEST_SHARE = 0.25


@dataclass(frozen=True)
class ChainDraws:
    #: What `Chain.advance` returned, stacked on axis 0.
    draws: Arrays
    #: `Chain.snapshot()` after the last of them.
    snapshot: Arrays

    @property
    def length(self) -> int:
        return len(self.draws.get("bandpower", ()))


def usable_chains(chains: list[ChainDraws]) -> tuple[list[ChainDraws], int]:
    """Return the chains to use, and the number of draws that they all have."""
    longest = max((chain.length for chain in chains), default=0)
    used = [chain for chain in chains if chain.length >= max(1, SHORTEST_SHARE * longest)]
    return used, min((chain.length for chain in used), default=0)


def stack(chains: list[ChainDraws], name: str, length: int) -> NDArray[Any]:
    """Return the first `length` draws of each chain, as (chain, draw, ...)."""
    return np.stack([chain.draws[name][:length] for chain in chains])


def pool_moments(chains: list[ChainDraws], field: str) -> tuple[Complex, Real]:
    """Return the mean and standard deviation of a field over every draw of the chains."""
    counts = np.array([chain.snapshot["moments_count"] for chain in chains], float)
    means = np.stack([chain.snapshot[f"moments_{field}_mean"] for chain in chains])
    # Offsets from one chain keep the digits of a small spread about bright foregrounds.
    offsets = means - means[0]
    shift = np.average(offsets, axis=0, weights=counts)
    within = sum(chain.snapshot[f"moments_{field}_m2"] for chain in chains)
    between = (counts[:, None, None] * power(offsets - shift)).sum(axis=0)
    degrees = counts.sum() - 1 or np.nan
    return means[0] + shift, np.sqrt((within + between) / degrees)
