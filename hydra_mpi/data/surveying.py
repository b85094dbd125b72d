"""Read the files' metadata once, apply the selection, and refuse all that metadata can show."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from hydra_mpi.config import Config
from hydra_mpi.config.inputs import DataSettings
from hydra_mpi.data.catalog import Catalog
from hydra_mpi.data.extras import check_extras, check_flag_files
from hydra_mpi.data.formats.files import VisibilityFile, column_notes, find_files
from hydra_mpi.data.formats.header import Channels, Telescope, pair_code, pair_of, reading
from hydra_mpi.data.index.band import find_grid, find_strips
from hydra_mpi.data.index.geometry import PairGeometry, check_same_antennas, find_geometry
from hydra_mpi.data.index.rows import Known, RowIndex, Stamps, digest, find_stamps, index_rows
from hydra_mpi.data.index.schedule import Source, find_schedules
from hydra_mpi.data.index.times import hours, in_lst_range
from hydra_mpi.data.polarisation import Product, default_names, resolve
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Index, Real

#: Lengths that pass an end of `data.length_m` only by rounding are within it.
LENGTH_SLACK_M = 1e-3


@dataclass(frozen=True)
class _Entry:
    """A file that holds wanted rows."""

    file: VisibilityFile
    index: RowIndex
    stamps: Stamps
    #: The digest of its channels.
    table: bytes


@dataclass
class _Findings:
    """What is kept from the headers. Files that are alike share their parts."""

    every_auto: bool = False
    entries: list[_Entry] = field(default_factory=list)
    known: Known = field(default_factory=Known)
    stamps: dict[bytes, Stamps] = field(default_factory=dict)
    tables: dict[bytes, Channels] = field(default_factory=dict)
    geometries: dict[RowIndex, PairGeometry] = field(default_factory=dict)
    instruments: dict[Path, Telescope] = field(default_factory=dict)
    #: All pairs, wanted or not, to say what the files do hold.
    pairs: dict[bytes, Index] = field(default_factory=dict)
    #: Each distinct set of baseline vectors, with a file that has it.
    vectors: dict[bytes, tuple[PairGeometry, Path]] = field(default_factory=dict)

    def read(self, file: VisibilityFile, wanted: Index | None, settings: DataSettings) -> None:
        instrument, antennas, channels, rows, pairs = file.header(wanted)
        if self.every_auto and wanted is not None and (pairs >> 32 == pairs & 0xFFFFFFFF).all():
            self.read(file, None, settings)
            return
        self.pairs.setdefault(digest(pairs), pairs)
        if not len(rows.index):
            return
        with reading(file.path):
            stamps, stamp = find_stamps(rows)
            geometry, mirrored = find_geometry(
                instrument, antennas, rows, lambda: file.header(None).rows
            )
            stamps = self.stamps.setdefault(digest(*stamps), stamps)
            keep = in_lst_range(stamps.lst_rad, settings.lst_hours)[stamp]
            if not keep.any():
                return
            index = index_rows(rows, stamp, mirrored, keep, self.known)
        table = digest(*vars(channels).values())
        self.tables.setdefault(table, channels)
        self.vectors.setdefault(
            digest(geometry.pairs, geometry.uvw_m.round(1)), (geometry, file.path)
        )
        earlier = self.geometries.setdefault(index, geometry)
        if np.isfinite(geometry.mismatch_m).any():
            self.geometries[index] = earlier.joined([geometry])
        self.instruments[file.path] = instrument
        self.entries.append(_Entry(file, index, stamps, table))


@dataclass(frozen=True, kw_only=True)
class Selection:
    """What the config selects from the files, before their times are joined."""

    config: Config
    files: list[VisibilityFile]
    sources: list[Source]
    instrument: Telescope
    freq_Hz: Real
    geometry: PairGeometry
    #: (baseline, 2) the antennas to analyse, sorted.
    baselines: Index
    #: The polarisations that any of them has.
    pols: frozenset[int]
    notices: list[str]
    unreadable: dict[Path, str]


def survey(config: Config) -> Catalog:
    """Find the baselines that the config selects. No visibility is read from UVH5 or UVFITS."""
    catalog = make_catalog(select(config))
    check_flag_files(map(catalog.layout, catalog.keys), config.data)
    return catalog


def select(
    config: Config,
    every_auto: bool = False,
    skip_unreadable: bool = False,
    held: Sequence[VisibilityFile] = (),
) -> Selection:
    """With `every_auto`, a file of autocorrelations alone is read whatever its antennas.

    The data sets that are `held` in memory are read beside the config's files.
    """
    settings = config.data
    unreadable: dict[Path, str] = {}
    files = list(held)
    if settings.files or not held:
        files += find_files(
            settings.files, settings.column, unreadable if skip_unreadable else None
        )
    found, wanted = _Findings(every_auto=every_auto), _wanted_pairs(settings)
    for file in files:
        try:
            found.read(file, wanted, settings)
        except InputError as error:
            unreadable[file.path] = str(error)
            if not skip_unreadable:
                raise
    if unreadable and not found.entries:
        raise InputError(next(iter(unreadable.values())))
    _check_presence(found, settings)
    check_same_antennas(found.vectors.values(), settings.exclude_antennas)

    freq_Hz, missing = _grid(found, settings)
    sources = _sources(found, freq_Hz)
    instrument = _common_instrument(
        {source.file.path: found.instruments[source.file.path] for source in sources}, settings
    )
    of_feeds = (source.file.path for source in sources if min(source.strips) < 0)
    _check_conventions({path: found.instruments[path] for path in of_feeds}, settings)
    geometry = _join_geometries(found, sources)
    baselines = _narrowed(_baselines(geometry.pairs, settings, files), geometry, settings)
    notices = _notices_of_rows(sources) + _notices_of_antennas(geometry.pairs, settings)
    notices += column_notes(files, settings.column)
    if missing:
        notices.append(f"{missing} of the band's {len(freq_Hz)} channels are missing: flagged.")
    return Selection(
        config=config,
        files=[file for file in files if file.path not in unreadable],
        sources=sources,
        instrument=instrument,
        freq_Hz=freq_Hz,
        geometry=geometry,
        baselines=baselines,
        pols=_stored_pols(sources, baselines),
        notices=notices,
        unreadable=unreadable,
    )


def make_catalog(selection: Selection) -> Catalog:
    """Join the sources' times, which must not overlap in LST."""
    config, sources, instrument = selection.config, selection.sources, selection.instrument
    held = np.concatenate([index.pairs for index in {source.index for source in sources}])
    geometry = selection.geometry.of(np.unique(held))
    schedules, schedule_of_pair = find_schedules(sources, geometry.pairs, len(selection.freq_Hz))
    convention = config.data.pol_convention or instrument.pol_convention or "avg"
    products = _products(config.data, selection.pols, instrument.x_orientation, convention)
    # One night may store the Stokes parameter that another must form.
    own = _stored_pols(sources, selection.baselines)
    for name in products:
        with suppress(InputError):
            products[name] = resolve(name, own, instrument.x_orientation, convention)
    catalog = Catalog(
        config=config,
        files=selection.files,
        instrument=instrument,
        pol_convention=convention,
        freq_Hz=selection.freq_Hz,
        geometry=geometry,
        schedules=schedules,
        schedule_of_pair=schedule_of_pair,
        baselines=selection.baselines,
        products=products,
        notices=selection.notices + _notices_of_convention(config.data, instrument, products),
    )
    check_extras(catalog.keys, catalog.layout, config.data, config.noise)
    return catalog


def grids_differ(*files: tuple[Real, Path]) -> str:
    described = (
        f"{path} has {len(freq_Hz)} from {freq_Hz.min() / 1e6:.4f} to {freq_Hz.max() / 1e6:.4f} MHz"
        for freq_Hz, path in files
    )
    return (
        f"The files' frequency channels differ: {', and '.join(described)}. Set data.freq_MHz to "
        "a band in which they have the same channels, or run them separately."
    )


def _grid(found: _Findings, settings: DataSettings) -> tuple[Real, int]:
    try:
        return find_grid(list(found.tables.values()), settings.freq_MHz)
    except InputError as error:
        paths = {entry.table: entry.file.path for entry in found.entries}
        grids = []
        for table, path in paths.items():
            with suppress(InputError):
                grids.append((find_grid([found.tables[table]], settings.freq_MHz)[0], path))
        for one, two in pairwise(sorted(grids, key=lambda grid: grid[0][0])):
            if two[0][0] < one[0][-1] and not np.array_equal(one[0], two[0]):
                raise InputError(grids_differ(one, two)) from None
        others = f" and {len(paths) - 1:,} more with other channels" * (len(paths) > 1)
        raise InputError(f"{error} See {next(iter(paths.values()))}{others}.") from None


def _stored_pols(sources: list[Source], baselines: Index) -> frozenset[int]:
    codes, pols = pair_code(*baselines.T), set()
    for source in {(source.index, id(source.strips)): source for source in sources}.values():
        index = source.index
        for number in np.unique(index.track[np.isin(index.pairs, codes)]):
            pols |= source.pols(index.tracks[number])
    return frozenset(pols)


def _wanted_pairs(settings: DataSettings) -> Index | None:
    """Return the codes of the chosen pairs and of their autocorrelations, or None for all."""
    if settings.baselines is None:
        return None
    ant1, ant2 = np.array(settings.baselines).T
    return np.unique([pair_code(ant1, ant2), pair_code(ant1, ant1), pair_code(ant2, ant2)])


def _check_presence(found: _Findings, settings: DataSettings) -> None:
    held = np.unique(np.concatenate(list(found.pairs.values())))
    if settings.baselines is not None:
        _refuse_absent(settings.baselines, held, "the files")
    if not found.entries:
        lst_rad = np.concatenate([stamps.lst_rad for stamps in found.stamps.values()])
        lst_rad = np.unique(lst_rad % (2 * np.pi))
        start = np.diff(lst_rad, prepend=lst_rad[-1] - 2 * np.pi).argmax()
        low, high = hours(lst_rad[[start, start - 1]])
        raise InputError(
            f"`data.lst_hours`: {list(settings.lst_hours or ())} holds no data. "
            f"The files cover {low:.4f} to {high:.4f} h."
        )


def _refuse_absent(
    baselines: list[tuple[int, int]], held: Index, where: str, most: int = 12
) -> None:
    absent = np.flatnonzero(~np.isin(pair_code(*np.array(baselines).T), held))
    if len(absent):
        pair = baselines[absent[0]]
        related = np.isin(held >> 32, pair) | np.isin(held & 0xFFFFFFFF, pair)
        shown = np.sort(held[np.argsort(~related, kind="stable")[:most]])
        listed = ", ".join(str(list(pair_of(code))) for code in shown)
        others = f", nor are {len(absent) - 1} more" if len(absent) > 1 else ""
        more = f" and {len(held) - most:,} more" if len(held) > most else ""
        raise InputError(
            f"`data.baselines`: {list(pair)} is not in {where}{others}. They hold {listed}{more}."
        )


def _sources(found: _Findings, freq_Hz: Real) -> list[Source]:
    strips, sources = {}, []
    for entry in found.entries:
        if entry.table not in strips:
            with reading(entry.file.path):
                strips[entry.table] = find_strips(found.tables[entry.table], freq_Hz)
        if strips[entry.table]:
            sources.append(Source(entry.file, entry.index, entry.stamps, strips[entry.table]))
    # In an order that does not depend on the files' names.
    return sorted(sources, key=lambda source: source.stamps.time_jd[0])


def _common_instrument(instruments: dict[Path, Telescope], settings: DataSettings) -> Telescope:
    """Return the first, with what any of them states. They must not contradict one another."""
    first = next(iter(instruments.values()))

    def agreed(name: str, values: list[str | None]) -> str | None:
        paths = {value: path for path, value in zip(instruments, values, strict=True) if value}
        if len(paths) > 1:
            (one, path_one), (two, path_two) = list(paths.items())[:2]
            raise InputError(
                f"{path_one} and {path_two} differ in {name}: {one} and {two}. "
                "Run them separately, or make them agree."
            )
        return next(iter(paths), None)

    every = instruments.values()
    agreed("telescope", [each.name.upper() for each in every])
    conventions = [each.pol_convention for each in every]
    return replace(
        first,
        vis_units=settings.vis_units
        or agreed("units", [each.vis_units for each in every])
        or "uncalib",
        x_orientation=agreed("feed orientation", [each.x_orientation for each in every]),
        pol_convention=agreed("pol_convention", conventions),
    )


def _check_conventions(instruments: dict[Path, Telescope], settings: DataSettings) -> None:
    """One file's `sum` must not be taken for that of a file which states nothing."""
    conventions = [each.pol_convention for each in instruments.values()]
    if "sum" in conventions and not all(conventions) and settings.pol_convention is None:
        paths = dict(zip(map(bool, conventions), instruments, strict=True))
        raise InputError(
            f"{paths[True]} has pol_convention sum, but {paths[False]} states none, which usually "
            "means avg: a factor 4 in power. If it is sum too, set data.pol_convention=sum."
        )


def _join_geometries(found: _Findings, sources: list[Source]) -> PairGeometry:
    """Take each pair's geometry from the earliest file that holds it."""
    indexes = dict.fromkeys(source.index for source in sources)
    first, *others = (found.geometries[index].of(index.pairs) for index in indexes)
    return first.joined(others)


def _baselines(pairs: Index, settings: DataSettings, files: list[VisibilityFile]) -> Index:
    if settings.baselines is not None:
        _refuse_absent(settings.baselines, pairs, "the selected LSTs and channels")
        return np.unique(settings.baselines, axis=0)
    antennas = np.stack([pairs >> 32, pairs & 0xFFFFFFFF], axis=-1)
    crosses = antennas[antennas[:, 0] != antennas[:, 1]]
    if not len(crosses):
        raise InputError(
            "The files hold only autocorrelations. To analyse one, name it in data.baselines, "
            f"as [{antennas[0].tolist()}]. See {files[0].path}."
        )
    return crosses


def _narrowed(baselines: Index, geometry: PairGeometry, settings: DataSettings) -> Index:
    baselines = baselines[~np.isin(baselines, settings.exclude_antennas).any(axis=1)]
    if not len(baselines):
        raise InputError("`data.exclude_antennas` leaves no baseline. Name fewer antennas.")
    length_m = np.linalg.norm(geometry.of(pair_code(*baselines.T)).uvw_m, axis=1)
    low, high = settings.length_m or (0, np.inf)
    within = (low - LENGTH_SLACK_M <= length_m) & (length_m <= high + LENGTH_SLACK_M)
    if not within.any():
        raise InputError(
            f"`data.length_m`: [{low:g}, {high:g}] holds no baseline. Their lengths are "
            f"{length_m.min():.2f} to {length_m.max():.2f} m."
        )
    return baselines[within]


def _notices_of_antennas(pairs: Index, settings: DataSettings) -> list[str]:
    absent = np.setdiff1d(settings.exclude_antennas, [pairs >> 32, pairs & 0xFFFFFFFF])
    if not len(absent) or settings.baselines is not None:
        return []
    return [f"data.exclude_antennas names antennas that have no data: {absent.tolist()}."]


def _products(
    settings: DataSettings, stored: frozenset[int], x_orientation: str | None, convention: str
) -> dict[str, Product]:
    names = settings.pol or default_names(stored, x_orientation)
    products = (resolve(name, stored, x_orientation, convention) for name in names)
    distinct = {product.number: product for product in products}.values()
    return {product.name: product for product in sorted(distinct, key=lambda each: each.name)}


def _notices_of_rows(sources: list[Source]) -> list[str]:
    sentences = {
        "projected": "{} holds phased data. They are unprojected, which is right for a drift scan; "
        "a tracked field needs `hydra-mpi run` with eor.time_model=independent.",
        "mirrored": "{} has uvw of the opposite sign to its antenna positions. As pyuvdata does, "
        "those visibilities are conjugated.",
    }
    files = {source.index: source.file.path for source in reversed(sources)}
    notices = []
    for name, sentence in sentences.items():
        paths = [path for index, path in files.items() if any(t[name].any() for t in index.tracks)]
        notices += [sentence.format(path) for path in paths[:1]]
    return notices


def _notices_of_convention(
    settings: DataSettings, instrument: Telescope, products: dict[str, Product]
) -> list[str]:
    stated, given = instrument.pol_convention, settings.pol_convention
    if all(pol > 0 for product in products.values() for pol in product.terms):
        return []
    if stated is None and given is None:
        return [
            "The files state no pol_convention, so avg is assumed: Stokes I is the mean of the "
            "two polarisations. If it is their sum, set data.pol_convention=sum in a new run: a "
            "factor 4 in power."
        ]
    if stated and given and stated != given:
        return [f"data.pol_convention={given} overrides the files' {stated}."]
    return []
