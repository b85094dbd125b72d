"""Segments of time: by how much they narrow the intervals, and what a run does about it."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.fitting.kernel.basis import expand
from hydra_mpi.fitting.kernel.segments import overconfidence
from hydra_mpi.model.kernel import Kernel
from hydra_mpi.numerics import complex_normal
from hydra_mpi.search.modelling import build_model

TIME_S, KERNEL = 100.0 * np.arange(120), Kernel(600.0, 0.0)


def observe(snr, channels=24, flagged=False):
    """Twenty kernel widths of a white EoR, in unit noise."""
    rng, shape = np.random.default_rng(0), (len(TIME_S), channels)
    values, vectors = np.linalg.eigh(KERNEL.envelope(TIME_S))
    eor = vectors * np.sqrt(snr * values.clip(0)) @ complex_normal(rng, shape)
    weights = np.ones(shape)
    weights[0, 0] = not flagged
    return Baseline(
        key=Key(0, 1, "pI"),
        freq_Hz=150e6 + 1e5 * np.arange(channels),
        time_s=TIME_S,
        vis=(eor + complex_normal(rng, shape)) * weights,
        weights=weights,
    )


@pytest.mark.parametrize("snr", [0.1, 100])
def test_the_factor_is_the_scatter_of_the_dense_score_over_its_fisher_error(snr):
    layout = observe(0)
    basis = expand(KERNEL, layout, 1e4, 4)
    slope = block_diag(*(one.vectors @ one.vectors.T for one in basis.segments))
    inverse = np.linalg.inv(np.eye(120) + snr * slope)
    score = inverse @ slope @ inverse @ (np.eye(120) + snr * KERNEL.envelope(TIME_S))
    expected = np.sqrt(np.trace(score @ score) / np.trace(inverse @ slope @ inverse @ slope))
    assert expected > 1.01
    assert overconfidence(KERNEL, layout, basis, snr) == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize(
    ("baseline", "given", "segments", "warned"),
    [
        (observe(0), {}, 5, False),
        (observe(100), {}, 1, False),
        (observe(100, 120), {}, 1, False),
        (observe(100, 48, flagged=True), {}, 2, False),
        (observe(100, 120, flagged=True), {}, 5, True),
        (observe(100), {"segment_widths": 3}, 7, True),
    ],
)
def test_a_bright_signal_joins_the_segments_or_warns(baseline, given, segments, warned):
    kernel = {"width_s": 600.0, "fringe_rate_mHz": 0.0} | given
    model = build_model(baseline, validate({"eor": {"kernel": kernel}}))
    assert len(model.time_basis.segments) == segments
    assert ("segments" in [notice.kind for notice in model.record.notices]) == warned
