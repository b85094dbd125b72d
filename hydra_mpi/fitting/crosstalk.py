"""The cross-talk's part of a model: its prior, its record, and what the other fits make of it."""

from dataclasses import replace

import numpy as np

from hydra_mpi.config.systematics import SystematicsSettings
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting.foregrounds import DOMINATED_SHARE, foreground_share
from hydra_mpi.fitting.systematics.crosstalk import crosstalk_basis
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.model.crosstalk import Crosstalk
from hydra_mpi.model.model import Foregrounds, Record
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Complex, power

#: The leading mode of a range has this prior variance, over the summed power of all the data.
OVER_DATA = 10.0
#: It has at most this, over the lowest noise variance. Beyond it the prior is lost in rounding.
OVER_NOISE = 1e12

AMONG_FOREGROUNDS = Notice(
    "crosstalk_among_foregrounds",
    Severity.NOTE,
    "A range of systematics.crosstalk reaches the foregrounds' delays, where the two cannot be "
    "told apart. The band powers allow for that, but only the sum of the two fields is measured.",
)


def crosstalk_model(
    baseline: Baseline, foregrounds: Foregrounds, settings: SystematicsSettings
) -> tuple[Crosstalk | None, Record]:
    """Return a process with a flat spectrum in the ranges, which may be brighter than the data."""
    basis = crosstalk_basis(baseline, settings)
    if not len(basis.mixing):
        return None, Record()
    mean = float(np.average(power(baseline.vis), weights=baseline.weights))
    level = max(mean, baseline.noise_variance)
    variance = min(OVER_DATA * level * baseline.vis.size, OVER_NOISE / baseline.weights.max())
    # Rows of unit length leave each mode the share of its range's power that it holds.
    mixing = np.sqrt(variance) * basis.mixing / np.linalg.norm(basis.mixing, axis=1, keepdims=True)
    crosstalk = Crosstalk(basis.time_factors, basis.channel_factors, mixing)
    overlap = (crosstalk.delay_share > 0.9) & (foreground_share(foregrounds) > DOMINATED_SHARE)
    return crosstalk, Record(
        crosstalk.to_arrays(),
        {"crosstalk_modes": crosstalk.count},
        (AMONG_FOREGROUNDS,) if overlap.any() else (),
    )


def without_crosstalk(
    baseline: Baseline, foregrounds: Foregrounds, crosstalk: Crosstalk
) -> Baseline:
    """Take off the cross-talk that fits best beside the foregrounds, with no gain and no EoR."""
    projection = Projection.of(baseline.weights, foregrounds.basis)
    root = projection.roots

    def projected(field: Complex) -> Complex:
        return crosstalk.project((root * projection.clean(root * field))[:, None])

    unit = np.eye(crosstalk.count, dtype=complex)
    precision = unit + np.hstack([projected(crosstalk.field(one)) for one in unit])
    amplitudes = np.linalg.solve(precision, projected(baseline.vis))[:, 0].astype(complex)
    fitted = crosstalk.field(amplitudes)
    return replace(baseline, vis=np.where(root > 0, baseline.vis - fitted, 0))


def with_crosstalk_spectra(foregrounds: Foregrounds, crosstalk: Crosstalk) -> Foregrounds:
    """Add the cross-talk's spectra to the modes, for a fit that must leave both out."""
    modes = np.hstack([np.linalg.qr(foregrounds.basis).Q, crosstalk.spectra.T])
    span, singular, _ = np.linalg.svd(modes, full_matrices=False)
    return Foregrounds(span[:, singular > 1e-6])
