"""Undo the coupling at some times: `C = (I + X)⁻¹ V (I + X)⁻†`."""

import numpy as np

from hydra_mpi.instrument.coupling.job import FitJob
from hydra_mpi.instrument.coupling.network import Network, Single

#: Absent pairs are adjusted so many times. Each gains a factor of about `|X|`.
ADJUSTMENTS = 3


def unmix_block(job: FitJob, block: int, source: str) -> None:
    """Store `C` for the tiles of `V` that `source` names.

    For a pair that has no data at all, those hold the wanted `C`, and `V` is found to match.
    """
    network, unmixing = job.network, np.asarray(job.scratch["unmixing"])
    bundles = range(len(network.bundles))
    absent = np.concatenate([job.scratch[f"absent-{bundle}"] for bundle in bundles])
    vis = job.block(source, block)
    wanted, unmixed = vis[:, absent], _unmixed(network, unmixing, vis)
    for _ in range(ADJUSTMENTS if absent.any() else 0):
        vis[:, absent] += wanted - unmixed[:, absent]
        unmixed = _unmixed(network, unmixing, vis)
    job.put_block("unmixed", block, unmixed)


def keep_bundle(job: FitJob, bundle: int, source: str) -> None:
    """Keep what the coupling added to some pairs, as (pair, time, channel)."""
    added = job.bundle(source, bundle) - job.bundle("unmixed", bundle)
    job.kept[f"added-{bundle}"] = np.ascontiguousarray(added.transpose(1, 2, 0))


def left_product(factor: Single, matrix: Single) -> Single:
    """Multiply a (channel, feed, feed, time) matrix from the left at each channel and time."""
    return (factor @ matrix.reshape(*factor.shape[:2], -1)).reshape(matrix.shape)


def _unmixed(network: Network, unmixing: Single, vis: Single) -> Single:
    half = left_product(unmixing, network.matrix(vis))
    return network.listed(left_product(unmixing, np.conjugate(half.swapaxes(1, 2), order="C")))
