"""The array's likelihood from the full covariance of every visibility, sharing none of its code."""

from itertools import pairwise

import numpy as np
from scipy import linalg

SIDEREAL_RAD_S = 7.2921159e-5


def bin_covariance(freq_Hz, low_ns, high_ns):
    """Integrate tones over both signs of a range of delay, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    delays_s = 1e-9 * (low_ns + (high_ns - low_ns) * (nodes + 1) / 2)
    tones = np.cos(2 * np.pi * np.subtract.outer(freq_Hz, freq_Hz)[..., None] * delays_s)
    return tones @ weights * 1e-9 * (high_ns - low_ns) * (freq_Hz[1] - freq_Hz[0])


class Dense:
    """`d ~ CN(0, N + Σ θ_b S_b)`, in the complement of the columns that have free amplitudes."""

    def __init__(self, baselines, group, edges_ns, basis, gains=None, templates=None):
        times, channels = baselines[0].shape
        gains = gains or [np.ones((times, channels))] * len(baselines)
        templates = templates or [np.zeros((0, times, channels))] * len(baselines)
        time_s = np.concatenate([each.lst_rad for each in baselines]) / SIDEREAL_RAD_S
        phase = np.exp(2j * np.pi * np.outer(time_s - time_s.mean(), group.fringe_rates_Hz))
        seen = np.concatenate([each.weights for each in baselines]).ravel() > 0
        roots = np.sqrt(np.concatenate([each.weights for each in baselines]))
        gain = np.concatenate(gains)
        free = linalg.block_diag(*(row[:, None] * basis for row in roots * gain))
        extra = linalg.block_diag(
            *(each.reshape(len(each), times * channels).T for each in templates)
        )
        free = np.hstack([free, roots.reshape(-1, 1) * extra])[seen]
        keep = linalg.null_space((free / np.linalg.norm(free, axis=0)).conj().T).conj().T
        self.data = keep @ (roots * np.concatenate([each.vis for each in baselines])).ravel()[seen]
        response = keep * (roots * gain * phase).ravel()[seen]
        envelope = np.exp(-((np.subtract.outer(time_s, time_s) / group.kernel.width_s) ** 2) / 2)
        self.signals = np.array(
            [
                response
                @ np.kron(envelope, bin_covariance(group.freq_Hz, low, high))[np.ix_(seen, seen)]
                @ response.conj().T
                for low, high in pairwise(edges_ns)
            ]
        )

    def compress(self):
        """Keep only the directions that hold any signal, which leaves the likelihood as it is."""
        values, vectors = np.linalg.eigh(self.signals.sum(axis=0))
        kept = vectors[:, values > 1e-7 * values[-1]]
        self.data, self.signals = kept.conj().T @ self.data, kept.conj().T @ self.signals @ kept
        return self

    def covariance(self, bandpowers):
        return np.eye(len(self.data)) + np.tensordot(bandpowers, self.signals, 1)

    def log_likelihood(self, bandpowers):
        factor = linalg.cholesky(self.covariance(bandpowers), lower=True)
        whitened = linalg.solve_triangular(factor, self.data, lower=True)
        chisq = np.sum(np.abs(whitened) ** 2) - np.sum(np.abs(self.data) ** 2)
        return -chisq - 2 * np.log(factor.diagonal().real).sum()

    def gradient_and_fisher(self, bandpowers):
        inverse = np.linalg.inv(self.covariance(bandpowers))
        filtered, weighted = inverse @ self.data, inverse @ self.signals
        gradient = filtered.conj() @ self.signals @ filtered - np.einsum("aii->a", weighted)
        return gradient.real, np.einsum("aij,bji->ab", weighted, weighted).real

    def posterior(self, high, points=14, log_uniform_from=None):
        """Return each bin's mean and standard deviation, by quadrature up to `high`."""
        nodes, weights = np.polynomial.legendre.leggauss(points)
        share = (nodes + 1) / 2
        if log_uniform_from is None:  # Nodes crowd towards zero, where the posterior is.
            axes, weights = [top * share**2 for top in high], weights * share
        else:
            axes = [log_uniform_from * (top / log_uniform_from) ** share for top in high]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(high))
        mass = np.prod(np.meshgrid(*[weights] * len(high), indexing="ij"), axis=0).ravel()
        logs = np.array([self.log_likelihood(point) for point in grid])
        mass = mass * np.exp(logs - logs.max())
        mean = mass @ grid / mass.sum()
        return mean, np.sqrt(mass @ (grid - mean) ** 2 / mass.sum())
