"""One member's visibilities to its sums. They are not needed again."""

from dataclasses import replace

import numpy as np

from hydra_mpi.array.reduce.group import STEPS_PER_CELL, Group, Segment
from hydra_mpi.array.reduce.information import Free, integrate
from hydra_mpi.array.reduce.noise import measure_noise
from hydra_mpi.array.reduce.prepare import Prepared, prepare
from hydra_mpi.array.reduce.sums import MemberPower, SegmentSums, Sums
from hydra_mpi.array.reduce.unlisted import unlisted_notices
from hydra_mpi.array.toeplitz import lags, power_lags
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.numerics import Complex, Index, Real, power


def reduce_member(baseline: Baseline, group: Group, config: Config, name: str) -> Sums:
    """Return `K` and `h` in each of the group's segments, and what the tests need beside them."""
    member = prepare(baseline, group, config)
    projection = member.projection
    cleaned = projection.clean(projection.roots * member.vis)
    residual = Free.of(member.templates, projection, member.shapes).without(cleaned)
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
        notices=member.notices + unlisted_notices(member.preparation),
    )


def _segment_sums(
    member: Prepared, cleaned: Complex, group: Group, segment: Segment, rows: Index, time_s: Real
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
            None if member.shapes is None else member.shapes[rows[half]],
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
