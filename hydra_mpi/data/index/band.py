"""One even, ascending grid of channels, out of whatever the files hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hydra_mpi.data import limits
from hydra_mpi.data.formats.header import Channels
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Index, Mask, Real

#: Frequencies this close are the same.
TOLERANCE_HZ = 1e-2
#: How far a channel may lie off the grid, in spacings. Single precision moves it by about 1e-4.
GRID_TOLERANCE = 2e-3


@dataclass(frozen=True)
class Strip:
    """The channels of one polarisation in one file, and where they lie in the band."""

    slot: int
    source: Index
    target: Index
    width_Hz: Real
    #: As in `Channels`.
    transposed: bool


def in_band(freq_Hz: Real, band_MHz: tuple[float, float] | None) -> Mask:
    low, high = band_MHz or (-np.inf, np.inf)
    return (freq_Hz >= low * 1e6 - TOLERANCE_HZ) & (freq_Hz <= high * 1e6 + TOLERANCE_HZ)


def runs_of(chosen: Mask) -> list[slice]:
    """Return each unbroken run of chosen channels."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    return [*map(slice, edges[::2], edges[1::2])]


def pasteable_MHz(freq_Hz: Real) -> str:
    """Write the range of some ascending channels, rounded outwards so that it selects them."""
    return f"[{np.floor(freq_Hz[0] / 100) / 1e4:.4f}, {np.ceil(freq_Hz[-1] / 100) / 1e4:.4f}]"


def find_grid(tables: Sequence[Channels], band_MHz: tuple[float, float] | None) -> tuple[Real, int]:
    """Return the frequencies of the grid, and how many of them no file holds."""
    every_Hz = np.concatenate([table.freq_Hz for table in tables])
    chosen = np.flatnonzero(in_band(every_Hz, band_MHz))
    chosen = chosen[np.argsort(every_Hz[chosen], kind="stable")]
    width_Hz = np.abs(np.concatenate([table.width_Hz for table in tables]))[chosen]
    distinct = np.diff(every_Hz[chosen], prepend=-np.inf) > GRID_TOLERANCE * width_Hz
    if distinct.sum() < 2:
        raise InputError(_too_few(every_Hz, int(distinct.sum()), band_MHz))
    chosen, width_Hz = chosen[distinct], width_Hz[distinct]
    freq_Hz = every_Hz[chosen]
    window = np.concatenate([table.window for table in tables])[chosen]

    places = _places(freq_Hz, np.diff(freq_Hz).min())
    if places is None:  # No two channels need be neighbours.
        places = _places(freq_Hz, float(np.median(width_Hz)))
    if places is None or not _gaps_are_missing_channels(places, width_Hz, window):
        raise InputError(_several_windows(freq_Hz, window))
    count = int(places[-1]) + 1
    advice = "Choose a narrower band with data.freq_MHz."
    limits.check(_span(freq_Hz), count, "channels in one window", limits.CHANNELS_IN_WINDOW, advice)
    return np.linspace(freq_Hz[0], freq_Hz[-1], count), count - len(freq_Hz)


def find_strips(table: Channels, grid_Hz: Real) -> dict[int, Strip]:
    """Place a file's channels on the grid, for each polarisation number."""
    places = np.rint((table.freq_Hz - grid_Hz[0]) / np.ptp(grid_Hz) * (len(grid_Hz) - 1))
    inside = (places >= 0) & (places < len(grid_Hz))
    target = np.where(inside, places, 0).astype(np.intp)
    inside &= np.abs(table.freq_Hz - grid_Hz[target]) < 0.01 * (grid_Hz[1] - grid_Hz[0])
    strips = {}
    for slot, pols in enumerate(table.pol.T):
        for pol in np.unique(pols[inside]).tolist():
            source = np.flatnonzero(inside & (pols == pol))
            if pol in strips or len(np.unique(target[source])) < len(source):
                raise ValueError("it holds a channel of one polarisation twice")
            width_Hz = np.abs(table.width_Hz[source])
            strips[pol] = Strip(slot, source, target[source], width_Hz, table.transposed)
    return strips


def _places(freq_Hz: Real, spacing_Hz: float) -> Index | None:
    """Return each channel's place on an even grid of about this spacing, if there is one."""
    steps = np.rint(np.diff(freq_Hz) / spacing_Hz)
    if steps.min() < 1 or steps.sum() > 2 * len(freq_Hz):  # More hole than band.
        return None
    places = np.concatenate([[0], np.cumsum(steps)]).astype(np.intp)
    exact = (freq_Hz - freq_Hz[0]) / np.ptp(freq_Hz) * places[-1]
    return places if np.abs(exact - places).max() < GRID_TOLERANCE else None


def _gaps_are_missing_channels(places: Index, width_Hz: Real, window: Index) -> bool:
    """A gap between two windows, or the step between wider channels, is something else."""
    gaps = np.flatnonzero(np.diff(places) > 1)
    wider = np.minimum(width_Hz[gaps], width_Hz[gaps + 1]) > 1.75 * width_Hz.min()
    return not (wider.any() or (window[gaps] != window[gaps + 1]).any())


def _span(freq_Hz: Real) -> str:
    return f"{freq_Hz.min() / 1e6:.3f} to {freq_Hz.max() / 1e6:.3f} MHz"


def _too_few(every_Hz: Real, count: int, band_MHz: tuple[float, float] | None) -> str:
    if band_MHz is None:
        return "The files hold one channel, and a delay spectrum needs several."
    advice = "Choose a band within that, at least two channels wide."
    for unit, scale in (("Hz", 1e-6), ("kHz", 1e-3), ("GHz", 1e3)):
        meant = (band_MHz[0] * scale, band_MHz[1] * scale)
        if not count and band_MHz[0] > 0 and in_band(every_Hz, meant).any():
            advice = f"It looks like {unit}: give it in MHz, as [{meant[0]:g}, {meant[1]:g}]."
    return (
        f"`data.freq_MHz`: [{band_MHz[0]:g}, {band_MHz[1]:g}] holds {'one' if count else 'no'} "
        f"channel. The files cover {_span(every_Hz)}. {advice}"
    )


def even_runs(freq_Hz: Real, window: Index) -> list[slice]:
    """Split ascending channels wherever their spacing or their window changes."""
    steps = np.diff(freq_Hz)
    starts = [0]
    for channel in range(1, len(freq_Hz)):
        step, start = steps[channel - 1], starts[-1]
        uneven = abs(step - steps[start]) > GRID_TOLERANCE * step
        if uneven or window[channel] != window[start]:
            starts.append(channel)
    return [slice(start, stop) for start, stop in pairwise([*starts, len(freq_Hz)])]


def _several_windows(freq_Hz: Real, window: Index, most: int = 8) -> str:
    runs = [freq_Hz[run] for run in even_runs(freq_Hz, window)]
    longest = sorted(sorted(runs, key=len, reverse=True)[:most], key=lambda run: run[0])
    listed = ", ".join(f"{pasteable_MHz(run)} ({len(run)} channels)" for run in longest)
    more = f" and {len(runs) - most} more" if len(runs) > most else ""
    return (
        "The selection holds several spectral windows or uneven channels, and a delay spectrum "
        f"needs one even window. Set data.freq_MHz to one of these, in MHz: {listed}{more}."
    )
