"""An approximate inverse of the normal matrix, from each group's own block of it."""

from collections.abc import Callable

import numpy as np

from hydra_mpi.instrument.coupling.job import FitJob
from hydra_mpi.instrument.coupling.normal import Step
from hydra_mpi.numerics import Complex, Real

#: About this share of what a cross-correlation couples lies outside the foregrounds, even at the
#: delays that they hide on the pair's own baseline.
VISIBLE = 0.05


def preconditioner(
    job: FitJob, step: Step, prior: Real, diagonal: Real, typical: Real
) -> Callable[[Complex], Complex]:
    """`prior` is the amplitudes' rms, `diagonal` as in `Gradient`, and `typical` as in `Levels`.

    `x_ik` and the conjugate of `x_ki` put the autocorrelations into one baseline, so they share a
    block. The members' mean has a block of its own, since its weight may be far lower.
    """
    response, network = job.response.signed(step.sign), job.network
    absent = np.concatenate([job.scratch[f"absent-{at}"] for at in range(len(network.bundles))])
    blocks = []
    for group, (weights, ratios) in zip(network.groups, typical, strict=True):
        pairs, smooth = network.pairs[group.rows], job.foregrounds(group, step.brightness)
        modes = (response.travel[:, *pairs[0], None] * response.basis).astype(complex)
        modes = np.hstack([modes, modes.conj()])
        whole, inside = modes.conj().T @ modes, smooth.basis.T @ modes
        shares = smooth.shares(ratios).astype(float) * weights * network.auto_power
        from_autos = np.multiply.outer(weights @ network.auto_power, whole)
        from_autos -= (inside.conj().T * shares.sum(axis=2).T[:, None]) @ inside
        hidden = (inside.conj().T * smooth.shares(np.array(step.brightness))) @ inside
        own = np.kron(np.eye(2), np.ones((len(whole) // 2,) * 2))
        from_crosses = own * (whole - (1 - VISIBLE) * hidden)
        for is_absent in set(absent[group.rows].tolist()):
            first, second = pairs[absent[group.rows] == is_absent].T
            variance = max(prior[first, second].max(), prior[second, first].max()) ** 2
            level = np.mean([diagonal[first, second], diagonal[second, first]])
            normal = level * from_crosses + from_autos * (step.with_autos and not is_absent)
            blocks.append((first, second, np.linalg.inv(np.eye(len(whole)) + variance * normal)))

    def apply(values: Complex) -> Complex:
        result, count = np.zeros_like(values), len(values)
        for first, second, (of_differences, of_mean) in blocks:
            both = np.concatenate([values[:, first, second], values[:, second, first].conj()])
            mean = both.mean(axis=1, keepdims=True)
            both = of_differences @ (both - mean) + of_mean @ mean
            result[:, first, second], result[:, second, first] = both[:count], both[count:].conj()
        return result * (prior > 0)

    return apply
