"""Read antenna pairs' rows into (time, channel) arrays, in our conventions."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hydra_mpi.data.formats.header import Cut, StoredRows, pair_code
from hydra_mpi.data.index.band import Strip
from hydra_mpi.data.index.schedule import Piece, Source, TimeIndex
from hydra_mpi.data.polarisation import swapped
from hydra_mpi.numerics import Complex, Mask, Real

LIGHT_M_PER_S = 299_792_458.0


class Waterfall(NamedTuple):
    """One stored polarisation. Each is (time, channel), and flagged where no file holds it."""

    vis: Complex
    flags: Mask
    nsamples: Real
    #: Integration time times channel width, and NaN where no file holds the sample.
    exposure: Real
    #: (time,) the `w` whose phasing was undone, and NaN where there was none.
    w_m: Real


class WaterfallRequest(NamedTuple):
    """Some polarisations of a pair, as they are for the antennas in the order given."""

    schedule: TimeIndex
    ant1: int
    ant2: int
    pols: Collection[int]


class _Transfer(NamedTuple):
    """Rows of one file that are stored the same way round, and the waterfalls that they fill."""

    piece: Piece
    cut: Cut
    reverse: bool
    strips: dict[int, Strip]
    into: dict[int, Waterfall]


def read_waterfalls(
    requests: Sequence[WaterfallRequest], freq_Hz: Real, conjugate: bool = False
) -> list[dict[int, Waterfall]]:
    """Return each request's waterfalls, by polarisation. Every file is opened once for all."""
    results = []
    by_file: dict[Source, list[_Transfer]] = defaultdict(list)
    for request in requests:
        shape = len(request.schedule.axis.time_jd), len(freq_Hz)
        results.append({pol: _empty(shape) for pol in request.pols})
        for piece in request.schedule.pieces:
            by_file[piece.source] += _transfers(piece, request.ant1, request.ant2, results[-1])
    for source, transfers in by_file.items():
        blocks = source.file.blocks([each.cut for each in transfers]) if transfers else []
        for transfer, block in zip(transfers, blocks, strict=True):
            _fill(transfer, block._replace(vis=block.vis.conj()) if conjugate else block, freq_Hz)
    return results


def _empty(shape: tuple[int, int]) -> Waterfall:
    return Waterfall(
        np.zeros(shape, complex),
        np.ones(shape, bool),
        np.zeros(shape),
        np.full(shape, np.nan),
        np.full(shape[0], np.nan),
    )


def _transfers(
    piece: Piece, ant1: int, ant2: int, into: dict[int, Waterfall]
) -> Iterator[_Transfer]:
    source = piece.source
    first_row = source.index.first_row_of(pair_code(ant1, ant2))
    reversed_rows = piece.track["descending"] != (ant1 > ant2)
    for reverse in set(reversed_rows.tolist()):
        stored = {pol: swapped(pol) if reverse else pol for pol in into}
        strips = {
            pol: source.strips[as_pol] for pol, as_pol in stored.items() if as_pol in source.strips
        }
        if strips:
            part = reversed_rows == reverse
            rows = Piece(source, piece.track[part], piece.places[part])
            yield _Transfer(rows, _cut(rows, first_row, [*strips.values()]), reverse, strips, into)


def _cut(piece: Piece, first_row: int, strips: list[Strip]) -> Cut:
    slots = [strip.slot for strip in strips]
    return Cut(
        first_row + piece.track["offset"].astype(np.intp),
        slice(min(each.source[0] for each in strips), max(each.source[-1] for each in strips) + 1),
        slice(min(slots), max(slots) + 1),
        with_w=bool(piece.track["projected"].any()),
        transposed=strips[0].transposed,
    )


def _fill(transfer: _Transfer, block: StoredRows, freq_Hz: Real) -> None:
    piece, cut, reverse, strips, into = transfer
    track = piece.track
    integration_s = piece.source.stamps.integration_s[track["stamp"]]
    for pol, strip in strips.items():
        origin = slice(None), strip.source - cut.channels.start, strip.slot - cut.slots.start
        vis = block.vis[origin]
        if cut.with_w and block.w_m is not None:
            delay_s = np.where(track["projected"], block.w_m, 0) / LIGHT_M_PER_S
            with np.errstate(all="ignore"):  # Junk under flags.
                vis = vis * np.exp(2j * np.pi * np.outer(delay_s, freq_Hz[strip.target]))
            signs = np.where(track["mirrored"] != reverse, -1, 1)
            into[pol].w_m[piece.places] = np.where(track["projected"], signs * block.w_m, np.nan)
        place = piece.places[:, None], strip.target
        into[pol].vis[place] = np.where((track["mirrored"] != reverse)[:, None], vis.conj(), vis)
        into[pol].flags[place] = block.flags[origin]
        into[pol].nsamples[place] = block.nsamples[origin]
        into[pol].exposure[place] = integration_s[:, None] * strip.width_Hz
