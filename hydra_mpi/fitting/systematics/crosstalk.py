"""Ranges of delay and fringe rate → the modes `X` of additive cross-talk."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hydra_mpi.config.systematics import CrosstalkRange, SystematicsSettings
from hydra_mpi.data.baseline import Layout
from hydra_mpi.errors import InputError
from hydra_mpi.model.systematics.basis import Basis, slepians
from hydra_mpi.model.systematics.grid import Axis, channel_axis, time_axis
from hydra_mpi.numerics import Complex

#: A mode is kept if it holds this much of a range's power, relative to the leading mode. A tone
#: anywhere in the range then leaves under 1e-8 of its power.
CUTOFF = 1e-10
MAX_CROSSTALK_MODES = 1000


class _Span(NamedTuple):
    """One side of a range, in FFT bins."""

    centre: float
    width: float


class _Products(NamedTuple):
    """Functions of time and of channel, whose products have the power that they hold in a range."""

    #: (product, time)
    in_time: Complex
    #: (product, channel)
    in_channel: Complex


def check_crosstalk(layout: Layout, settings: SystematicsSettings) -> None:
    """Refuse ranges that this baseline's grid cannot hold, or that need too many modes."""
    count_crosstalk(layout, settings)


def count_crosstalk(layout: Layout, settings: SystematicsSettings) -> int:
    """Return the most modes that this baseline can have. Ranges that overlap give fewer."""
    return sum(len(products.in_time) for products in _all_products(layout, settings))


def crosstalk_basis(layout: Layout, settings: SystematicsSettings) -> Basis:
    """Return orthonormal modes that span the ranges, as factors. There may be none."""
    ranges = list(_all_products(layout, settings))
    times, channels = layout.shape
    in_time = np.vstack([np.zeros((0, times), complex), *(r.in_time for r in ranges)])
    in_channel = np.vstack([np.zeros((0, channels), complex), *(r.in_channel for r in ranges)])
    gram = (in_time @ in_time.conj().T) * (in_channel @ in_channel.conj().T)
    share, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(share > CUTOFF / 2)[::-1]
    mixing = (vectors[:, kept] / np.sqrt(share[kept])).conj().T
    owner = np.repeat(np.arange(len(ranges)), [len(r.in_time) for r in ranges])
    largest = [np.abs(vector).argmax() for vector in vectors.T[kept]]
    return Basis(in_time, in_channel, mixing, owner[largest])


def listed_crosstalk(
    layout: Layout, settings: SystematicsSettings
) -> Iterator[tuple[CrosstalkRange, int]]:
    """Yield this baseline's ranges, with -1 for those written for the reversed baseline."""
    key = layout.key
    yield from ((one, 1) for one in settings.crosstalk)
    for entry in settings.by_antennas.get(frozenset(key[:2]), []):
        if entry.pol is None or entry.pol.lower() == key.pol.lower():
            yield from ((one, 1 if entry.antennas == key[:2] else -1) for one in entry.crosstalk)


def _all_products(layout: Layout, settings: SystematicsSettings) -> Iterator[_Products]:
    count = 0
    for one, sign in listed_crosstalk(layout, settings):
        times, channels = time_axis(layout), channel_axis(layout)
        rate = _span(one.fringe_rate_mHz, sign, times, "fringe_rate_mHz", layout)
        delay = _span(one.delay_ns, sign, channels, "delay_ns", layout)
        # A range has a mode for each bin at least, which spares building one that is too large.
        _check_count(count + max(1, rate.width) * max(1, delay.width), layout)
        products = _products(rate, delay, times, channels)
        count += len(products.in_time)
        _check_count(count, layout)
        yield products


def _span(limits: tuple[float, float], sign: int, axis: Axis, name: str, layout: Layout) -> _Span:
    if axis.length == 1:  # One time cannot tell fringe rates apart.
        return _Span(0.0, 0.0)
    low, high = max(limits[0], -axis.nyquist), min(limits[1], axis.nyquist)
    if low > high:
        raise InputError(
            f"systematics.crosstalk: {name} {list(limits)} lies outside the ±{axis.nyquist:.4g} "
            f"that baseline {layout.key} resolves. Move the range, or check its units."
        )
    return _Span(sign * (low + high) / 2 / axis.bin, (high - low) / axis.bin)


def _check_count(count: float, layout: Layout) -> None:
    if count > MAX_CROSSTALK_MODES:
        raise InputError(
            f"systematics.crosstalk: baseline {layout.key} would have {count:.0f} modes or more, "
            f"over the limit of {MAX_CROSSTALK_MODES}. Narrow the ranges, or list fewer."
        )


def _products(rate: _Span, delay: _Span, times: Axis, channels: Axis) -> _Products:
    time_share, in_time = slepians(times.centred.tobytes(), rate.width)
    channel_share, in_channel = slepians(channels.centred.tobytes(), delay.width)
    share = np.outer(time_share, channel_share)
    rows, columns = np.nonzero(share >= CUTOFF)
    return _Products(
        np.sqrt(share[rows, columns, None]) * in_time[rows] * times.tone(rate.centre),
        in_channel[columns] * channels.tone(delay.centre),
    )
