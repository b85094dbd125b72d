"""Members that hold a copy of their autocorrelations."""

import numpy as np

from hydra_mpi.numerics import complex_normal


def autocorrelation(baseline, rng, receiver):
    """A sky that changes by a fifth, more so at the band's top, with a receiver and noise."""
    time = (baseline.lst_rad - 1) / 0.3
    channel = np.linspace(-1, 1, baseline.shape[1])
    sky = 1 + 0.2 * np.outer(np.sin(2 * time + 0.3), 1 + 0.1 * channel)
    return sky + receiver + 3e-5 * rng.standard_normal(baseline.shape)


def with_copies(members, amplitude, delays_ns, seed=5):
    """Add both antennas' autocorrelations, each times a random spectrum over those delays."""
    rng, changed = np.random.default_rng(seed), []
    for member in members:
        baseline = member.baseline
        tones = np.exp(2e-9j * np.pi * np.outer(np.linspace(*delays_ns, 50), baseline.freq_Hz))
        autos = tuple(autocorrelation(baseline, rng, 0.1 * one) for one in baseline.key[:2])
        copies = sum(auto * (complex_normal(rng, (50,)) @ tones) / 10 for auto in autos)
        changed.append(member.with_vis(baseline.vis + amplitude * copies).changed(autos=autos))
    return changed
