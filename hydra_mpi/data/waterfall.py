"""Read one antenna pair's rows into (time, channel) arrays, in our conventions."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hydra_mpi.arrays import Complex, Mask, Real
from hydra_mpi.data.formats.header import pair_code
from hydra_mpi.data.index.schedule import Piece, Schedule
from hydra_mpi.data.polarisation import swapped

LIGHT_M_PER_S = 299_792_458.0


class Waterfall(NamedTuple):
    """One stored polarisation. Each is (time, channel), and flagged where no file holds it."""

    vis: Complex
    flags: Mask
    nsamples: Real
    #: Integration time times channel width, and NaN where no file holds the sample.
    exposure: Real


def read_waterfalls(
    schedule: Schedule, ant1: int, ant2: int, pols: Collection[int], freq_Hz: Real
) -> dict[int, Waterfall]:
    """Read some polarisations of a pair, as they are for the antennas in the order given."""
    shape = len(schedule.axis.time_jd), len(freq_Hz)
    waterfalls = {
        pol: Waterfall(
            np.zeros(shape, complex), np.ones(shape, bool), np.zeros(shape), np.full(shape, np.nan)
        )
        for pol in pols
    }
    for piece in schedule.pieces:
        first_row = piece.source.index.first_row_of(pair_code(ant1, ant2))
        reversed_rows = piece.track["descending"] != (ant1 > ant2)
        for reverse in set(reversed_rows.tolist()):
            part = reversed_rows == reverse
            rows = Piece(piece.source, piece.track[part], piece.places[part])
            _read_piece(rows, first_row, reverse, freq_Hz, waterfalls)
    return waterfalls


def _read_piece(
    piece: Piece, first_row: int, reverse: bool, freq_Hz: Real, into: dict[int, Waterfall]
) -> None:
    source, track = piece.source, piece.track
    stored = {pol: swapped(pol) if reverse else pol for pol in into}
    strips = {
        pol: source.strips[as_pol] for pol, as_pol in stored.items() if as_pol in source.strips
    }
    if not strips:
        return
    first_channel = min(strip.source[0] for strip in strips.values())
    last_channel = max(strip.source[-1] for strip in strips.values())
    slots = [strip.slot for strip in strips.values()]
    block = source.file.block(
        first_row + track["offset"].astype(np.intp),
        slice(first_channel, last_channel + 1),
        slice(min(slots), max(slots) + 1),
        with_w=bool(track["projected"].any()),
    )
    integration_s = source.stamps.integration_s[track["stamp"]]
    for pol, strip in strips.items():
        origin = slice(None), strip.source - first_channel, strip.slot - min(slots)
        vis = block.vis[origin]
        if block.w_m is not None and track["projected"].any():
            delay_s = np.where(track["projected"], block.w_m, 0) / LIGHT_M_PER_S
            with np.errstate(all="ignore"):  # Junk under flags.
                vis = vis * np.exp(2j * np.pi * np.outer(delay_s, freq_Hz[strip.target]))
        place = np.ix_(piece.places, strip.target)
        into[pol].vis[place] = np.where((track["mirrored"] != reverse)[:, None], vis.conj(), vis)
        into[pol].flags[place] = block.flags[origin]
        into[pol].nsamples[place] = block.nsamples[origin]
        into[pol].exposure[place] = np.outer(integration_s, strip.width_Hz)
