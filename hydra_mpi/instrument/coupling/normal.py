"""The normal equations of one Gauss-Newton step, summed over blocks of modes in time.

A change `δX` lowers the unmixed visibilities `C` by `J δX = E C + C E†`, with `E = (I + X)⁻¹ δX`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.instrument.coupling.job import FitJob
from hydra_mpi.instrument.coupling.mixing import left_product
from hydra_mpi.instrument.coupling.network import Single
from hydra_mpi.instrument.coupling.smooth import along_channels
from hydra_mpi.numerics import Real, complex_normal, power


class Step(NamedTuple):
    """What the equations depend on, beside the stored residuals, regressors and weights."""

    #: As `Response.sign`.
    sign: int
    #: The foregrounds' power over the noise's.
    brightness: float
    #: Whether the modes that follow the autocorrelations count.
    with_autos: bool = True


class Gradient(NamedTuple):
    #: (mode, feed, feed) `J† W r`.
    slope: Single
    #: (feed, feed) roughly the diagonal of `J† W J`, without the autocorrelations' part.
    diagonal: Real


def arrange_block(job: FitJob, block: int) -> None:
    """Store the regressors as the matrix that every product needs."""
    job.scratch[f"matrix-{block}"] = job.network.matrix(job.block("regressor", block))


def gradient_block(job: FitJob, block: int, step: Step, draws: bool) -> Gradient:
    """With `draws`, the residuals get a realisation of their own covariance."""
    network, weights = job.network, _weights(job, block, step)
    weighted = _weighted(job, job.block("residual", block), weights, step)
    if draws:
        noise = complex_normal(np.random.default_rng([*job.seed, 1, block]), weighted.shape)
        weighted += _weighted(job, noise.astype(np.complex64), weights, step, root=True)
    matrix = job.scratch[f"matrix-{block}"]
    powers, weight = power(matrix).mean(axis=0), network.matrix(weights[:1])[0]
    np.einsum("kkm->km", powers)[:] = 0
    diagonal = np.tensordot(weight, powers, ([1, 2], [1, 2]))
    return Gradient(_adjoint(job, weighted, matrix, step), diagonal)


def product_block(job: FitJob, block: int, step: Step, amplitudes: Single) -> Single:
    """Return this block's part of `J† W J x`."""
    network, matrix = job.network, job.scratch[f"matrix-{block}"]
    change = job.scratch["unmixing"] @ job.response.signed(step.sign).matrix(amplitudes)
    half = left_product(change, matrix)
    lowered = network.listed(half) + network.listed(half, transposed=True).conj()
    return _adjoint(job, _weighted(job, lowered, _weights(job, block, step), step), matrix, step)


def _weights(job: FitJob, block: int, step: Step) -> NDArray[np.float32]:
    weights, modes = job.block("weight", block), job.mode_blocks[block]
    if not step.with_autos:
        weights[..., np.arange(modes.start, modes.stop) < len(job.network.auto_power)] = 0
    return weights


def _weighted(
    job: FitJob, values: Single, weights: NDArray[np.float32], step: Step, root: bool = False
) -> Single:
    """Apply `W`, or a factor of it, to (channel, pair, mode) values in place."""
    for group in job.network.groups:
        smooth, part = job.foregrounds(group, step.brightness), values[:, group.rows]
        scales, ratios = weights[:2, group.rows], weights[2:, group.rows.start]
        total = scales[0].sum(axis=0)
        shares = scales[0] / np.where(total > 0, total, 1)
        if root:
            scales, shares = np.sqrt(scales), np.sqrt(shares)
        mean = np.sum(part * shares, axis=1, keepdims=True)
        # The members' differences, and then their mean, are filtered in one product.
        both = np.concatenate([part - (mean * shares if root else mean), mean], axis=1)
        taken, removed = along_channels(smooth.single.T, both), smooth.shares(ratios, root)
        taken[:, :-1] *= removed[:, :1]
        taken[:, -1:] *= removed[:, 1:]
        both -= along_channels(smooth.single, taken)
        np.multiply(both[:, :-1], scales[0], out=part)
        part += both[:, -1:] * (scales[1] * shares if root else scales[1])
    return values


def _adjoint(job: FitJob, weighted: Single, matrix: Single, step: Step) -> Single:
    flat = (*matrix.shape[:2], -1)
    conjugated = job.network.matrix(weighted.conj()).reshape(flat) @ matrix.reshape(flat).mT
    slope = (job.scratch["unmixing"].mT @ conjugated).conj()
    return job.response.signed(step.sign).adjoint(slope)
