"""Small, awkward models, and the same models as dense matrices written without the sampler."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from hydra_mpi.data import Baseline, Key
from hydra_mpi.likelihood import SkyDraw
from hydra_mpi.model.crosstalk import Crosstalk
from hydra_mpi.model.model import BandpowerPrior, Blocks, Foregrounds, Model, Systematics
from hydra_mpi.model.time_basis import TimeBasis, TimeSegment
from hydra_mpi.sampler.state import State

#: One of each way through the linear algebra.
KINDS = ("moving", "shared", "separable", "coupled", "grouped", "chirped", "segments")


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def small_model(kind, flat=False, times=6, channels=9, smooth=2, seed=0, prior_std=0.8):
    """Uneven weights, moving flags, an odd number of channels and modes of both signs."""
    rng = np.random.default_rng(seed)
    t, f = np.arange(times)[:, None] / times, np.arange(channels) / channels
    weights = rng.uniform(0.5, 3, (times, channels))
    weights[np.arange(times), rng.integers(channels, size=times)] = 0
    indices = [(2, 1), (-3, -2)]
    if kind in ("shared", "separable", "grouped"):
        weights = weights[np.arange(times) % (1 if kind == "separable" else 2)]
        indices = [(2, 0), (-3, 0)]
    modes = np.array([np.exp(2j * np.pi * (n * f + m * t)) for n, m in indices])
    root = np.eye(smooth) + 0.3 * normal(rng, smooth, smooth)
    baseline = Baseline(
        key=Key(0, 1, "pI"),
        freq_Hz=1e8 + 1e5 * np.arange(channels),
        time_s=10.0 * np.arange(times),
        vis=2 * normal(rng, times, channels) * (weights > 0),
        weights=weights,
    )
    return Model(
        baseline,
        np.ones(times, bool),
        Foregrounds(
            np.vander(f - 0.5, smooth) + 0.2 * normal(rng, channels, smooth),
            None if flat else 0.3 * root @ root.conj().T,
        ),
        Systematics(modes / np.sqrt(weights.size), prior_std),
        BandpowerPrior(
            rng.uniform(0.05, 0.2, channels),
            rng.uniform(2, 5, channels),
            np.arange(channels) % 2 == 0,
        ),
        None if kind in ("moving", "shared") else time_basis(kind, times, channels),
    )


def time_basis(kind, times, channels):
    def segment(first, end, rank):
        lags = np.subtract.outer(np.arange(first, end), np.arange(first, end))
        values, vectors = np.linalg.eigh(np.exp(-(lags**2) / 8))
        return TimeSegment(slice(first, end), (vectors * np.sqrt(np.abs(values)))[:, -rank:])

    parts = [(0, times - 2, 3), (times - 2, times, 2)] if kind == "segments" else [(0, times, 3)]
    rate = 0.7 + 0.05 * np.arange(channels if kind == "chirped" else 1)
    phase = np.exp(1j * np.outer(np.arange(times), rate))
    return TimeBasis(tuple(segment(*part) for part in parts), phase)


def with_bins(model):
    """Bins two delays wide in `|τ|`, under alternating priors."""
    prior, channels = model.bandpower_prior, model.baseline.shape[1]
    bins = abs(np.arange(channels) - channels // 2) // 2
    tied = BandpowerPrior(prior.low[bins], prior.high[bins], prior.log_uniform[bins], bins)
    return replace(model, bandpower_prior=tied)


def with_crosstalk(model):
    """Three bright modes at two delays, which change slowly, as the EoR does."""
    rng, (times, channels) = np.random.default_rng(1), model.baseline.shape
    in_channel = np.exp(2j * np.pi * np.outer([2, 2, -2.8], np.arange(channels)) / channels)
    in_time = np.exp(1j * np.outer([0.7, 0.2, 0.6], np.arange(times)))
    mixing = np.eye(3) + 0.3 * normal(rng, 3, 3)
    return replace(model, crosstalk=Crosstalk(in_time, in_channel, mixing))


def with_harsh_weights(model):
    """Besides the moving flags: a flagged channel, a flagged time, and a range of 100."""
    weights = model.baseline.weights
    weights = (weights > 0) * np.random.default_rng(1).choice([0.2, 2, 20], weights.shape)
    weights[1] = weights[:, 2] = 0
    return with_data(
        replace(model, baseline=replace(model.baseline, weights=weights)), model.baseline.vis
    )


def with_blocks(model):
    """Three coupled delays, one tail and one channel, and a reference gain that is not 1."""
    times, channels = model.baseline.shape
    segments = len(model.time_basis.segments) if model.time_basis else times
    bins = model.bandpower_prior.bin_of_delay
    coupled = np.isin(bins, bins[channels // 2 - 1 : channels // 2 + 2])
    reference = np.array([0.3, -0.4j])[: len(model.systematics.modes)]
    weak = (2 + np.arange(segments))[:, None] % channels
    return replace(model, blocks=Blocks(coupled, reference, 2 if model.time_basis else 1, 1, weak))


def without_modes(model):
    return replace(model, systematics=replace(model.systematics, modes=model.systematics.modes[:0]))


def exact_state(system, vis, systematics, bandpower, rng):
    """A state of the `blocks` solver, with the sky drawn from its dense posterior."""
    model, channels = with_data(system.model, vis), len(bandpower)
    dense = Dense(model)
    mean, covariance, _ = dense.joint_posterior(systematics, bandpower)
    x = mean + np.linalg.cholesky(covariance) @ normal(rng, len(mean))
    rows, amplitudes, crosstalk = np.split(x, [dense.eor.shape[1], dense.design.shape[1]])
    # A segment of lower rank is padded with rows that the data do not see.
    padded = np.sqrt(bandpower) * normal(rng, *system.eor.norms.shape, channels)
    padded[system.eor.norms > 0] = rows.reshape(-1, channels)
    eor, smooth = (
        (dense.eor @ rows).reshape(vis.shape),
        (dense.smooth @ amplitudes).reshape(vis.shape),
    )
    sky = SkyDraw(eor, smooth, amplitudes.reshape(len(vis), -1), np.zeros(channels), crosstalk)
    given = padded.mT.reshape(len(padded), -1), *[crosstalk] * bool(model.crosstalk)
    return State(system.given(systematics, bandpower, *given), sky)


def with_data(model, vis):
    seen = model.baseline.weights > 0
    return replace(model, baseline=replace(model.baseline, vis=np.where(seen, vis, 0)))


@dataclass
class Dense:
    """All times at once: `s = A x`, with `x` the EoR's coefficients and then every `a_t`."""

    model: Model

    def __post_init__(self):
        times, channels = self.model.baseline.shape
        delays = np.arange(channels) - channels // 2
        fourier = np.exp(2j * np.pi * np.outer(np.arange(channels), delays) / channels)
        in_time, phase = np.eye(times), np.ones((times, channels))
        if basis := self.model.time_basis:
            pads = [(s.times.start, times - s.times.stop) for s in basis.segments]
            in_time = np.hstack(
                [
                    np.pad(s.vectors, (pad, (0, 0)))
                    for s, pad in zip(basis.segments, pads, strict=True)
                ]
            )
            phase = phase * basis.phase
        self.rows = in_time.shape[1]
        self.eor = phase.reshape(-1, 1) * np.kron(in_time, fourier / np.sqrt(channels))
        self.smooth = np.kron(
            np.eye(times)[:, self.model.informative], self.model.foregrounds.basis
        )
        self.design = np.hstack([self.eor, self.smooth])
        self.modes = self.model.systematics.modes.reshape(-1, times * channels).T
        added = self.model.crosstalk.modes if self.model.crosstalk else np.zeros(0)
        self.crosstalk = added.reshape(-1, times * channels).T
        self.weights = self.model.baseline.weights.ravel()
        self.vis = self.model.baseline.vis.ravel()

    def prior(self, bandpower):
        count = self.eor.shape[1]
        precision = np.zeros((self.design.shape[1],) * 2, complex)
        precision[:count, :count] = np.diag(np.tile(1 / bandpower, self.rows))
        if self.model.foregrounds.precision is not None:
            times = np.eye(len(self.model.informative))
            precision[count:, count:] = np.kron(times, self.model.foregrounds.precision)
        return precision

    def posterior(self, systematics, bandpower):
        """The mean and covariance of `x`, and the design with the gain in it."""
        seen = (1 + self.modes @ systematics)[:, None] * self.design
        covariance = np.linalg.inv(self.prior(bandpower) + seen.conj().T * self.weights @ seen)
        return covariance @ seen.conj().T @ (self.weights * self.vis), covariance, seen

    def joint_posterior(self, systematics, bandpower):
        """The same for `x` followed by the cross-talk's amplitudes."""
        design = np.hstack([(1 + self.modes @ systematics)[:, None] * self.design, self.crosstalk])
        prior = block_diag(self.prior(bandpower), np.eye(self.crosstalk.shape[1]))
        covariance = np.linalg.inv(prior + design.conj().T * self.weights @ design)
        return covariance @ design.conj().T @ (self.weights * self.vis), covariance, design

    def log_likelihood(self, systematics, bandpower):
        """From the data's own covariance, which shares no formula with the sampler."""
        kept = self.weights > 0
        gain = (1 + self.modes @ systematics)[kept, None]
        eor, smooth, vis = gain * self.eor[kept], gain * self.smooth[kept], self.vis[kept]
        covariance = (
            np.diag(1 / self.weights[kept]) + eor * np.tile(bandpower, self.rows) @ eor.conj().T
        )
        covariance += self.crosstalk[kept] @ self.crosstalk[kept].conj().T
        if self.model.foregrounds.precision is None:
            # A flat prior leaves the data outside the modes' span, over the modes' volume.
            q, r = np.linalg.qr(smooth, mode="complete")
            rest = q[:, smooth.shape[1] :]
            volume = 2 * np.log(np.abs(np.diag(r))).sum()
            if self.model.foregrounds.flat_as_seen:
                volume -= np.linalg.slogdet(smooth.conj().T * self.weights[kept] @ smooth)[1]
            covariance, vis = rest.conj().T @ covariance @ rest, rest.conj().T @ vis
        else:
            count, volume = self.eor.shape[1], 0
            covariance += smooth @ np.linalg.solve(
                self.prior(bandpower)[count:, count:], smooth.conj().T
            )
        misfit = np.vdot(vis, np.linalg.solve(covariance, vis)).real
        return -misfit - np.linalg.slogdet(covariance)[1] - volume

    def draw_truth(self, rng):
        """Draw `b` and `P` from their priors, and the data from them."""
        prior, share = self.model.bandpower_prior, rng.random(len(self.model.bandpower_prior.low))
        share = share[prior.bin_of_delay]
        bandpower = np.where(
            prior.log_uniform,
            prior.low * (prior.high / prior.low) ** share,
            prior.low + (prior.high - prior.low) * share,
        )
        systematics = self.model.systematics.prior_std * normal(rng, self.modes.shape[1])
        root = np.linalg.cholesky(np.linalg.inv(self.prior(bandpower)))
        sky = self.design @ root @ normal(rng, len(root))
        crosstalk = normal(rng, self.crosstalk.shape[1])
        return systematics, bandpower, self.observe(systematics, sky, rng, crosstalk)

    def observe(self, systematics, sky, rng, crosstalk=()):
        noise = normal(rng, len(sky)) / np.sqrt(np.where(self.weights > 0, self.weights, 1))
        vis = (1 + self.modes @ systematics) * sky + self.crosstalk @ crosstalk + noise
        return vis.reshape(self.model.baseline.shape)
