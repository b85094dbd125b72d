"""A member's foregrounds and systematics: what is divided out, and what is left free."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting.kernel.drift import check_drift
from hydra_mpi.fitting.preparation import Preparation, prepare_baseline
from hydra_mpi.likelihood.gain_fit import fit_gain
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Complex, Real, power
from hydra_mpi.search.find import find

#: A fitted gain that differs from 1 by more than this, in its root mean square, is not believed.
LARGEST_RIPPLE = 0.2


#: The standard deviation that leaves a mode of the gain free.
FREE_GAIN = 100.0


WRONG_DRIFT = Notice(
    "array_wrong_drift",
    Severity.TOO_LOW,
    "The foregrounds drift at {data_mHz:.2f} mHz where the baseline gives {kernel_mHz:.2f} mHz, so "
    "EoR signal may be lost. Strong cross-talk also does this.",
    "Check the data's conjugation, and that they are not phased.",
)


LARGE_GAIN = Notice(
    "array_large_gain",
    Severity.TOO_LOW,
    "The fitted systematics change a member's gain by {ripple:.0%}, which distorts its EoR.",
    "Remove the modes that lie among the foregrounds, or lower systematics.prior_std.",
)


class Prepared(NamedTuple):
    """A member with its best-fitting gain divided out, pointing as its group does."""

    lst_rad: Real
    time_s: Real
    #: (time, channel)
    vis: Complex
    projection: Projection
    #: (time, channel, template) `J`, for amplitudes of unit variance.
    templates: Complex
    #: (time,) the foreground at zero delay.
    foreground: Complex
    notices: tuple[Notice, ...]
    #: The member as it was read, with its modes, before the gain was divided out.
    preparation: Preparation


def prepare(baseline: Baseline, group: Group, config: Config) -> Prepared:
    preparation = prepare_baseline(baseline, config, find, flat=True)
    baseline, systematics = preparation.baseline, preparation.systematics
    basis, used = preparation.foregrounds.basis, baseline.weights.any(axis=1)
    notices = [*baseline.notices, *preparation.record.notices]
    vis, weights, modes = baseline.vis[used], baseline.weights[used], systematics.modes[:, used]
    gain = np.ones((1, 1), complex)
    if len(modes):
        gain = fit_gain(vis, weights, basis, modes, systematics.prior_std).gain
    if (ripple := float(np.sqrt(power(gain - 1).mean()))) > LARGEST_RIPPLE:
        notices.append(LARGE_GAIN(ripple=ripple))
    vis = vis / gain
    projection = Projection.of(weights * power(gain), basis)
    foreground = _foreground(vis, projection)

    templates = _gain_templates(modes, foreground)
    # The cross-talk is no brighter than what the foregrounds leave.
    left = baseline.vis.copy()
    left[used] -= gain * foreground
    if crosstalk := preparation.crosstalk(left)[0]:
        templates = np.concatenate([templates, crosstalk.modes[:, used]])
    templates = np.moveaxis(templates / gain, 0, -1)

    assert baseline.lst_rad is not None and baseline.uvw_m is not None
    sign = -1 if baseline.uvw_m @ group.vector_m < 0 else 1
    notices += _drift_notices(baseline, group, sign)
    if sign < 0:
        vis, foreground, templates = vis.conj(), foreground.conj(), templates.conj()
        projection = replace(projection, span=projection.span.conj())
    taper = np.hanning(vis.shape[1] + 2)[1:-1] * (weights > 0)
    return Prepared(
        lst_rad=baseline.lst_rad[used],
        time_s=baseline.time_s[used],
        vis=vis,
        projection=projection,
        templates=templates,
        foreground=np.sum(taper * foreground, axis=1) / taper.sum(axis=1),
        notices=tuple(notices),
        preparation=preparation,
    )


def _gain_templates(modes: Complex, foreground: Complex) -> Complex:
    """To first order, an error in the gain adds its modes times the foreground.

    What was fitted must be left free, however narrow its prior, or noise would be missing.
    """
    sizes = np.sqrt(power(modes).mean(axis=(1, 2), keepdims=True))
    return FREE_GAIN * modes / np.where(sizes, sizes, 1) * foreground


def _drift_notices(baseline: Baseline, group: Group, sign: int) -> list[Notice]:
    kernel = replace(group.kernel, fringe_rate_Hz=sign * group.kernel.fringe_rate_Hz)
    if not (drift := check_drift(baseline, kernel)).wrong_rate:
        return []
    data_mHz = 1e3 * (drift.fringe_rate_Hz or 0)
    return [WRONG_DRIFT(data_mHz=data_mHz, kernel_mHz=1e3 * kernel.fringe_rate_Hz)]


def _foreground(vis: Complex, projection: Projection) -> Complex:
    """Return the fitted foreground, which is 0 under the flags."""
    roots = projection.roots
    return (roots * vis - projection.clean(roots * vis)) / np.where(roots > 0, roots, 1)
