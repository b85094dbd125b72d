"""One member's visibilities to its sums. They are not needed again."""

from dataclasses import replace

import numpy as np

from hydra_mpi.array.reduce.excess import with_excess
from hydra_mpi.array.reduce.group import STEPS_PER_CELL, Group, Segment
from hydra_mpi.array.reduce.information import Free, Taken, integrate
from hydra_mpi.array.reduce.noise import Noise, measure_noise
from hydra_mpi.array.reduce.prepare import Choices, Prepared, prepare
from hydra_mpi.array.reduce.sums import MemberPower, SegmentSums, Sums
from hydra_mpi.array.reduce.unlisted import unlisted_notices
from hydra_mpi.array.response.correction import Correction
from hydra_mpi.array.toeplitz import lags, power_lags
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.data.quality.findings import AVERAGED, STACKED
from hydra_mpi.numerics import Complex, Index, Real, power

#: The losses that these notices name are corrected for in the array's spectrum.
CORRECTED = AVERAGED.kind, STACKED.kind


def whiten(
    baseline: Baseline, group: Group, config: Config, choices: Choices | None = None
) -> tuple[Prepared, Complex, Noise]:
    """Return the member under the weights of its measured noise, and its whitened residual."""
    member = prepare(baseline, group, config, choices)
    projection = member.projection
    cleaned = projection.clean(projection.roots * member.vis)
    residual = Free.of(member.templates, projection, member.shapes).without(cleaned)
    noise = measure_noise(residual, projection, member.time_s, group)
    rescaled = np.sqrt(noise.factor)[:, None]
    projection, cleaned = replace(projection, roots=projection.roots / rescaled), cleaned / rescaled
    return member._replace(projection=projection), cleaned, noise


def reduce_member(
    baseline: Baseline,
    group: Group,
    config: Config,
    name: str,
    correction: Correction | None = None,
) -> Sums:
    """Return `K` and `h` in each of the group's segments, and what the tests need beside them."""
    member, cleaned, noise = whiten(
        baseline, group, config, correction.choices if correction else None
    )
    gain = np.ones(len(cleaned), complex) if correction is None else correction.gain(member.lst_rad)
    taken = Taken(member.crosstalk_count)
    segments = tuple(
        _segment_sums(member, cleaned, gain, group, segment, rows, time_s, taken)
        if len(rows)
        else None
        for segment, (rows, time_s) in zip(
            group.segments, group.locate(member.lst_rad), strict=True
        )
    )
    if correction is not None and (excess := correction.excess) is not None:
        segments = tuple(each and with_excess(each, excess) for each in segments)
    weights = np.sum(member.projection.roots**2, axis=1)
    notices = member.notices + unlisted_notices(member.preparation)
    return Sums(
        segments=segments,
        noise=noise.sums.scaled(float(np.average(power(gain), weights=weights))),
        weight=float(weights @ power(gain)),
        visible=lags(member.projection.total(power(gain))),
        taken=taken.parts,
        members=(_own_power(name, [each for each in segments if each], cleaned.shape[1]),),
        notices=tuple(each for each in notices if each.kind not in CORRECTED),
    )


def _segment_sums(
    member: Prepared,
    cleaned: Complex,
    gain: Complex,
    group: Group,
    segment: Segment,
    rows: Index,
    time_s: Real,
    taken: Taken,
) -> SegmentSums:
    """Each segment has its own amplitudes of the templates, so that segments stay independent."""
    amplitude, turn = np.abs(gain[rows]), np.exp(1j * np.angle(gain[rows]))
    basis = amplitude[:, None] * group.basis(segment, time_s)
    phase = turn[:, None] * np.exp(2j * np.pi * np.outer(time_s, group.fringe_rates_Hz))
    even, odd = (
        integrate(
            cleaned[rows[half]],
            member.projection[rows[half]],
            member.templates[rows[half]],
            basis[half],
            phase[half],
            None if member.shapes is None else member.shapes[rows[half]],
            taken,
        )
        for half in (rows % 2 == 0, rows % 2 == 1)
    )
    weights = np.mean(member.projection.roots[rows] ** 2, axis=1)
    steps = STEPS_PER_CELL * segment.cells
    step = (STEPS_PER_CELL * time_s / group.cell_s + steps / 2).astype(np.intp).clip(0, steps - 1)
    stopped = member.foreground[rows] * np.exp(-2j * np.pi * group.kernel.fringe_rate_Hz * time_s)
    return SegmentSums(
        even=even,
        odd=odd,
        exposure=np.bincount(step, weights * amplitude**2, steps).astype(float),
        foreground=basis.T @ (weights * stopped / turn),
    )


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
