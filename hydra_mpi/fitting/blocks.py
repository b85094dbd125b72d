"""Choose a model's solver from its data, and lay out the blocks of the one that has them."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hydra_mpi.config import Config
from hydra_mpi.errors import InputError
from hydra_mpi.fitting.cost import (
    MARGIN,
    MEMORY_LIMIT_BYTES,
    Sizes,
    blocks_obstacle,
    blockwise_flops,
    crosstalk_flops,
    dense_bytes,
    dense_flops,
)
from hydra_mpi.fitting.crosstalk import without_crosstalk
from hydra_mpi.fitting.foregrounds import foreground_share
from hydra_mpi.likelihood.gain_fit import GainFit, fit_gain
from hydra_mpi.model.model import Blocks, Model, Record
from hydra_mpi.model.time_basis import stacked_vectors
from hydra_mpi.numerics import Complex, Index, Real, power, to_delay

#: A delay with more of its power in the foregrounds' span joins the coupled block.
COUPLED_SHARE = 0.1
#: The block takes the foreground modes' tails down to this share of their power.
LEAST_TAIL = 1e-5
#: The EoR is bright in a function of time where it has this ratio to the noise.
BRIGHT = 1.0
#: The block takes channels of little weight until the rest add this to the correlation time.
SLOWING = 0.5
#: Their draws are twice as correlated where a bright EoR has this share of such channels,
WEAK_SHARE = 0.1
#: and more correlated in proportion where the foregrounds leave less than this of a gain's mode.
LEAST_LEFT = 0.25
#: The gain must be known to this, since its distance from the reference is imputed.
LOOSEST_GAIN = 0.05
#: A band power that only its prior limits must stay under this times the noise, for rounding.
HIGHEST_RATIO = 1e11


def check_solver(config: Config) -> None:
    if config.sampler.solver == "blocks" and (obstacle := blocks_obstacle(config)):
        raise InputError(f"sampler.solver: `blocks` cannot serve {obstacle}. Leave it at `auto`.")


def with_solver(model: Model, config: Config) -> Model:
    """Return the model with `blocks`, unless the dense solver is needed or is likely faster."""
    blocks, solver = None, config.sampler.solver
    both = model.crosstalk and len(model.systematics.modes)
    possible = model.foregrounds.basis.size and not (both or blocks_obstacle(config))
    if possible and solver != "dense":
        blocks, slowdown = lay_out(model)
        if solver == "auto" and not _pays(model, blocks, slowdown):
            blocks = None
    record = Record(facts={"solver": "blocks" if blocks else "dense"})
    return replace(model, blocks=blocks, record=model.record | record)


def lay_out(model: Model) -> tuple[Blocks, float]:
    """Return the blocks, and about how much these data slow their mixing. Any layout is exact."""
    baseline, basis, prior = model.baseline, model.foregrounds.basis, model.bandpower_prior
    modes, prior_std = model.systematics.modes, model.systematics.prior_std
    if model.crosstalk:
        baseline = without_crosstalk(baseline, model.foregrounds, model.crosstalk)
    fit = fit_gain(baseline.vis, baseline.weights, basis, modes, prior_std)
    share, bins = foreground_share(model.foregrounds), prior.bin_of_delay
    coupled = np.isin(bins, bins[share >= min(COUPLED_SHARE, share.max())])

    vectors, starts = stacked_vectors(model.time_basis, len(baseline.vis))
    weights = baseline.weights * power(fit.gain)
    # (segment, channel, rank, rank) the ratio of the EoR to the noise.
    level = _eor_level(model, fit)
    ratios = np.array([
        np.tensordot(level * weights[a:b], vectors[a:b, :, None] * vectors[a:b, None], (0, 0))
        for a, b in pairwise(starts)
    ])  # fmt: skip
    typical = ratios.mean(axis=1).diagonal(axis1=1, axis2=2).max(axis=0)
    functions = int(np.flatnonzero(typical > BRIGHT).max(initial=-1)) + 1
    room = int(np.count_nonzero(~coupled)) if functions else 0
    outside = to_delay(np.linalg.qr(basis).Q.T)[:, ~coupled]
    tails = min(room, int(np.sum(np.linalg.svdvals(outside) ** 2 > LEAST_TAIL)))
    channels, weak_share = _weak_channels(ratios)
    channels = channels[:, : room - tails]
    blocks = Blocks(coupled, fit.amplitudes, max(functions, 1), tails, channels)
    if (prior.high[share > 1 - 1e-8] * typical.max() > HIGHEST_RATIO * level).any():
        return blocks, np.inf
    return blocks, (1 + (weak_share / WEAK_SHARE) ** 2) * _gain_slowdown(fit, modes, typical.max())


def _eor_level(model: Model, fit: GainFit) -> float:
    """Return a generous band power: the excess over the noise, and its error."""
    weights = model.baseline.weights * power(fit.gain)
    spare = (
        np.count_nonzero(weights) - fit.weights.any(axis=1).sum() * model.foregrounds.basis.shape[1]
    )
    excess = max(fit.chisq / max(spare, 1) - 1, 0) / weights[weights > 0].mean()
    vectors, starts = stacked_vectors(model.time_basis, len(weights))
    precisions = np.add.reduceat(weights.mean(axis=1)[:, None] * vectors**2, starts[:-1])
    error = 3 / np.linalg.norm(precisions)
    prior = model.bandpower_prior
    return float(np.median(np.clip(excess + error, prior.low, prior.high)))


def _weak_channels(ratios: Real) -> tuple[Index, float]:
    """Return the (segment, channel) channels that most slow a bright EoR, as few as will do.

    One delay at a time moves a channel at the rate of its posterior precision over the mean of all
    channels', and each band power depends on all alike. Also return the share that is slow.
    """
    channels, unit = ratios.shape[1], np.eye(ratios.shape[2])
    mean = ratios.mean(axis=1, keepdims=True)
    times = np.linalg.solve(ratios + unit, mean + unit).diagonal(axis1=2, axis2=3)
    slowing = (times.sum(axis=2) - len(unit)).clip(0)
    measured = np.linalg.solve(mean + unit, mean).diagonal(axis1=2, axis2=3).sum()
    order = np.argsort(-slowing, axis=1, kind="stable")
    left = np.take_along_axis(slowing, order, 1).sum(axis=0)[::-1].cumsum()
    return order[:, : np.count_nonzero(left > SLOWING * channels * measured)], float(
        np.mean(slowing > 1)
    )


def _gain_slowdown(fit: GainFit, modes: Complex, signal_to_noise: float) -> float:
    if not len(modes):
        return 1.0
    if not fit.chisq:
        return np.inf
    # The fit takes the EoR for white noise, but it lies in the foregrounds' own functions of time.
    excess = max(1, (1 + signal_to_noise) / fit.variance)
    variances = np.linalg.pinv(fit.normal_equations[0], hermitian=True, rtol=0).diagonal()[::2]
    peaks = np.array([power(mode / fit.gain).max() for mode in modes])
    if not excess * abs(variances) @ peaks < LOOSEST_GAIN**2:
        return np.inf
    rows = (fields.reshape(len(modes), -1) for fields in (modes * fit.sky, fit.responses))
    whole, left = (one.conj() @ one.T for one in rows)
    least = np.linalg.eigvals(np.linalg.pinv(whole, hermitian=True) @ left).real.min()
    return max(1, LEAST_LEFT / max(float(least), 1e-9))


def _pays(model: Model, blocks: Blocks, slowdown: float) -> bool:
    from hydra_mpi.likelihood.eor import count_blocks  # It loads Numba.

    times, channels = model.baseline.shape
    vectors, starts = stacked_vectors(model.time_basis, times)
    sizes = Sizes(
        times,
        channels,
        len(starts) - 1,
        vectors.shape[1],
        model.foregrounds.basis.shape[1],
        len(model.systematics.modes),
    )
    hidden = (blocks.tails + blocks.channels.shape[1]) * blocks.functions
    ours = blockwise_flops(sizes, int(blocks.coupled.sum()), hidden)
    if model.crosstalk:
        delays = model.crosstalk.block(model.bandpower_prior.bin_of_delay)
        ours += crosstalk_flops(sizes, model.crosstalk.count, int(delays.sum()))
    faster = MARGIN * slowdown * ours < dense_flops(sizes, *count_blocks(model))
    return faster or dense_bytes(sizes) > MEMORY_LIMIT_BYTES
