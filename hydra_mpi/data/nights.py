"""Files of any number of nights → a catalog for each night, all on one band."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from hydra_mpi.config import Config
from hydra_mpi.data.catalog import Catalog
from hydra_mpi.data.extras import check_flag_files
from hydra_mpi.data.formats.files import VisibilityFile
from hydra_mpi.data.formats.header import pair_code
from hydra_mpi.data.index.geometry import PairGeometry
from hydra_mpi.data.index.nights import distances_rad, name_nights
from hydra_mpi.data.index.rows import RowIndex
from hydra_mpi.data.index.schedule import Source, TimeIndex
from hydra_mpi.data.index.times import DAY_S
from hydra_mpi.data.surveying import Selection, grids_differ, make_catalog, select
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Index, Mask, Real

#: Another date's autocorrelations are used if they are typically this near in LST: ten minutes.
NEAR_RAD = 2 * np.pi / 144


@dataclass(frozen=True)
class Nights:
    #: By Julian day, ascending. Each has the selected baselines that its night holds.
    catalogs: dict[int, Catalog]
    #: The files whose headers cannot be read, with the reasons.
    unreadable: dict[Path, str]
    notices: list[str]


def survey_nights(
    config: Config, *, skip_unreadable: bool = False, held: Sequence[VisibilityFile] = ()
) -> Nights:
    """As `survey`, for files whose nights may overlap in LST.

    Autocorrelations in files of their own serve any night that has none. A single one there, as
    in HERA's averaged files, stands for every antenna's.
    """
    selection = select(config, every_auto=True, skip_unreadable=skip_unreadable, held=held)
    nights = _split(selection)
    lenders = [kept for each in nights.values() if (kept := list(filter(_is_autos, each)))]
    codes = pair_code(*selection.baselines.T)
    catalogs = {}
    for night, sources in nights.items():
        has = np.isin(codes, _pairs(sources))
        if has.any():
            own = replace(selection, sources=sources, baselines=selection.baselines[has])
            catalogs[night] = make_catalog(_with_autos(own, lenders))
    analysed = [schedule for catalog in catalogs.values() for schedule in _analysed(catalog)]
    _check_channels(analysed, selection.freq_Hz)
    for schedule in analysed:
        _check_integrations(schedule)
    layouts = (each.layout(key) for each in catalogs.values() for key in each.keys)
    check_flag_files(layouts, config.data)
    notices = dict.fromkeys(each for catalog in catalogs.values() for each in catalog.notices)
    return Nights(catalogs, selection.unreadable, list(notices))


def _split(selection: Selection) -> dict[int, list[Source]]:
    distinct = {id(source.stamps): source.stamps for source in selection.sources}
    names = dict(zip(distinct, name_nights(list(distinct.values())), strict=True))
    nights: dict[int, list[Source]] = {}
    parts: dict[tuple[RowIndex, bytes], RowIndex] = {}
    for source in selection.sources:
        name = names[id(source.stamps)]
        for night in np.unique(name).tolist():
            kept = name == night
            if (pattern := (source.index, kept.tobytes())) not in parts:
                parts[pattern] = source.index if kept.all() else _rows_at(source.index, kept)
            if len(parts[pattern].pairs):
                nights.setdefault(night, []).append(replace(source, index=parts[pattern]))
    return dict(sorted(nights.items()))


def _rows_at(index: RowIndex, stamps: Mask) -> RowIndex:
    tracks = [track[stamps[track["stamp"]]] for track in index.tracks]
    held = np.array([len(track) > 0 for track in tracks])[index.track]
    return RowIndex(index.pairs[held], index.first_row[held], index.track[held], tracks)


def _pairs(sources: list[Source]) -> Index:
    return np.unique(np.concatenate([index.pairs for index in {each.index for each in sources}]))


def _autos(pairs: Index) -> Index:
    return pairs[pairs >> 32 == pairs & 0xFFFFFFFF]


def _is_autos(source: Source) -> bool:
    return len(_autos(source.index.pairs)) == len(source.index.pairs)


def _lsts(sources: list[Source]) -> Real:
    parts = [each.stamps.lst_rad[track["stamp"]] for each in sources for track in each.index.tracks]
    return np.unique(np.concatenate(parts) % (2 * np.pi))


def _with_autos(night: Selection, lenders: list[list[Source]]) -> Selection:
    sources = night.sources
    if lenders and not len(_autos(_pairs(sources))):
        lst_rad = _lsts(sources)
        apart = [np.median(distances_rad(lst_rad, _lsts(lender))) for lender in lenders]
        if min(apart) < NEAR_RAD:
            sources = [*sources, *lenders[int(np.argmin(apart))]]
    if len(_autos(_pairs(sources))) != 1 or not any(map(_is_autos, sources)):
        return replace(night, sources=sources)

    antennas = np.unique(night.baselines)
    autos = pair_code(antennas, antennas)
    every = np.zeros(len(autos), np.intp)

    def shared(source: Source) -> Source:
        index = source.index
        index = RowIndex(autos, index.first_row[every], index.track[every], index.tracks)
        return replace(source, index=index)

    unknown = np.full((len(autos), 2), np.nan, np.float32)
    geometry = PairGeometry(autos, np.zeros((len(autos), 3)), np.full(len(autos), np.nan), unknown)
    return replace(
        night,
        sources=[shared(each) if _is_autos(each) else each for each in sources],
        geometry=night.geometry.joined([geometry]),
    )


def _analysed(catalog: Catalog) -> list[TimeIndex]:
    places = catalog.geometry.pairs.searchsorted(pair_code(*catalog.baselines.T))
    return [catalog.schedules[number] for number in np.unique(catalog.schedule_of_pair[places])]


def _check_integrations(schedule: TimeIndex) -> None:
    """Refuse two versions of the same integrations, as before and after averaging in time."""
    pieces = sorted(schedule.pieces, key=lambda piece: piece.places.min())
    for one, two in pairwise(pieces):
        if two.places.min() > one.places.max() or np.isin(two.places, one.places).any():
            continue
        time_s = [schedule.axis.time_jd[np.sort(each.places)] * DAY_S for each in (one, two)]
        apart_s = np.abs(time_s[0] - time_s[1][0]).min()
        short_s, long_s = sorted(np.median(each.source.stamps.integration_s) for each in (one, two))
        # Equal integrations may be interleaved sets, whose lengths files tend to overstate.
        if one.pols & two.pols and apart_s < long_s * (0.45 if long_s > 1.5 * short_s else 0.1):
            raise InputError(
                f"{one.source.file.path} and {two.source.file.path} overlap: their integrations "
                "of one baseline cover the same moments, which would count twice. Leave one out."
            )


def _check_channels(schedules: list[TimeIndex], freq_Hz: Real) -> None:
    """Files on grids that differ can look like one finer or wider grid, full of flags."""
    kinds: dict[bytes, tuple[Real, Path]] = {}
    for schedule in schedules:
        held_Hz = freq_Hz[_channels(schedule)]
        kinds.setdefault(held_Hz.tobytes(), (held_Hz, schedule.pieces[0].source.file.path))
    if len(kinds) > 1:
        raise InputError(grids_differ(*list(kinds.values())[:2]))


def _channels(schedule: TimeIndex) -> Index:
    tables = {id(piece.source.strips): piece.source.strips for piece in schedule.pieces}
    targets = [strip.target for strips in tables.values() for strip in strips.values()]
    return np.unique(np.concatenate(targets))
