"""One member's visibilities to its sums. They are not needed again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.reduce.group import STEPS_PER_CELL, Group, Segment
from hydra_mpi.array.reduce.information import free_patterns, integrate, without
from hydra_mpi.array.reduce.noise import measure_noise
from hydra_mpi.array.reduce.projection import Projection
from hydra_mpi.array.reduce.sums import MemberPower, SegmentSums, Sums
from hydra_mpi.array.toeplitz import lags, power_lags
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.fitting.crosstalk import crosstalk_model
from hydra_mpi.fitting.foregrounds import build_foregrounds
from hydra_mpi.fitting.kernel.drift import check_drift
from hydra_mpi.fitting.systematics import build_systematics, with_found
from hydra_mpi.likelihood.gain_fit import fit_gain
from hydra_mpi.model.model import Foregrounds
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Complex, Index, Real, power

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


class _Member(NamedTuple):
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


def reduce_member(baseline: Baseline, group: Group, config: Config, name: str) -> Sums:
    """Return `K` and `h` in each of the group's segments, and what the tests need beside them."""
    member = _prepare(baseline, group, config)
    projection = member.projection
    cleaned = projection.clean(projection.roots * member.vis)
    residual = without(free_patterns(member.templates, projection), cleaned)
    noise = measure_noise(residual, projection, member.time_s, group)
    rescaled = np.sqrt(noise.factor)[:, None]
    projection, cleaned = replace(projection, roots=projection.roots / rescaled), cleaned / rescaled
    member = member._replace(projection=projection)

    segments = tuple(
        _segment_sums(member, cleaned, group, segment, rows, time_s) if len(rows) else None
        for segment, (rows, time_s) in zip(
            group.segments, group.locate(member.lst_rad), strict=True
        )
    )
    return Sums(
        segments=segments,
        noise=noise.sums,
        weight=float(np.sum(projection.roots**2)),
        visible=lags(projection.total(np.ones(len(cleaned)))),
        members=(_own_power(name, [each for each in segments if each], cleaned.shape[1]),),
        notices=member.notices,
    )


def _prepare(baseline: Baseline, group: Group, config: Config) -> _Member:
    basis = build_foregrounds(baseline, config.foregrounds).basis
    used = np.count_nonzero(baseline.weights, axis=1) > basis.shape[1]
    if not used.any():
        raise UnusableBaseline(
            f"no time has more unflagged channels than the {basis.shape[1]} foreground modes; "
            "widen data.freq_MHz or lower foregrounds.modes"
        )
    baseline = replace(
        baseline, vis=baseline.vis * used[:, None], weights=baseline.weights * used[:, None]
    )
    systematics, record = build_systematics(baseline, Foregrounds(basis), config.systematics)
    notices = [*baseline.notices, *record.notices]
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
    settings = with_found(config.systematics, record)
    if crosstalk := crosstalk_model(replace(baseline, vis=left), Foregrounds(basis), settings)[0]:
        templates = np.concatenate([templates, crosstalk.modes[:, used]])
    templates = np.moveaxis(templates / gain, 0, -1)

    assert baseline.lst_rad is not None and baseline.uvw_m is not None
    sign = -1 if baseline.uvw_m @ group.vector_m < 0 else 1
    notices += _drift_notices(baseline, group, sign)
    if sign < 0:
        vis, foreground, templates = vis.conj(), foreground.conj(), templates.conj()
        projection = replace(projection, span=projection.span.conj())
    taper = np.hanning(vis.shape[1] + 2)[1:-1] * (weights > 0)
    return _Member(
        lst_rad=baseline.lst_rad[used],
        time_s=baseline.time_s[used],
        vis=vis,
        projection=projection,
        templates=templates,
        foreground=np.sum(taper * foreground, axis=1) / taper.sum(axis=1),
        notices=tuple(notices),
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


def _segment_sums(
    member: _Member, cleaned: Complex, group: Group, segment: Segment, rows: Index, time_s: Real
) -> SegmentSums:
    """Each segment has its own amplitudes of the templates, so that segments stay independent."""
    basis = group.basis(segment, time_s)
    phase = np.exp(2j * np.pi * np.outer(time_s, group.fringe_rates_Hz))
    even, odd = (
        integrate(
            cleaned[rows[half]],
            member.projection[rows[half]],
            member.templates[rows[half]],
            basis[half],
            phase[half],
        )
        for half in (rows % 2 == 0, rows % 2 == 1)
    )
    weights = np.mean(member.projection.roots[rows] ** 2, axis=1)
    steps = STEPS_PER_CELL * segment.cells
    step = (STEPS_PER_CELL * time_s / group.cell_s + steps / 2).astype(np.intp).clip(0, steps - 1)
    stopped = member.foreground[rows] * np.exp(-2j * np.pi * group.kernel.fringe_rate_Hz * time_s)
    foreground = basis.T @ (weights * stopped)
    return SegmentSums(
        even=even,
        odd=odd,
        exposure=np.bincount(step, weights, steps).astype(float),
        foreground=foreground,
        foreground_power=fitted_power(foreground, basis.T * weights @ basis),
    )


def fitted_power(information: Complex, precision: Real) -> float:
    """Return the weighted power of the best fit, in the modes that are well measured."""
    inverse = np.linalg.pinv(precision, 1e-3, hermitian=True)
    return float(np.vdot(information, inverse @ information).real)


def _own_power(name: str, segments: list[SegmentSums], channels: int) -> MemberPower:
    total, alternating, noise, squares = np.zeros(channels), np.zeros(channels), 0.0, 0.0
    for segment in segments:
        even, odd = (half.information.reshape(-1, channels) for half in (segment.even, segment.odd))
        total += power_lags(even + odd)
        alternating += power_lags(even - odd)
        shape = (len(even), channels) * 2
        halves = [half.precision.reshape(shape) for half in (segment.even, segment.odd)]
        noise += sum(np.einsum("ipiq->pq", half) for half in halves)
        squares += power(np.add(*(np.einsum("ipjp->ij", half) for half in halves))).sum()
    summed = lags(np.asarray(noise))
    return MemberPower(name, total, alternating, summed, float(squares / summed[0] ** 2))
