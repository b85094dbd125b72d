"""Read the files' metadata once, apply the selection, and refuse all that metadata can show."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hydra_mpi.arrays import Index, Real
from hydra_mpi.config import Config
from hydra_mpi.config.inputs import DataSettings
from hydra_mpi.data.catalog import Catalog
from hydra_mpi.data.extras import check_extras
from hydra_mpi.data.formats.files import VisibilityFile, find_files
from hydra_mpi.data.formats.header import Channels, Instrument, pair_code, pair_of, reading
from hydra_mpi.data.index.band import find_grid, find_strips
from hydra_mpi.data.index.geometry import PairGeometry, find_geometry
from hydra_mpi.data.index.rows import Known, RowIndex, Stamps, digest, find_stamps, index_rows
from hydra_mpi.data.index.schedule import Source, find_schedules
from hydra_mpi.data.index.times import hours, in_lst_range
from hydra_mpi.data.polarisation import Product, default_names, resolve
from hydra_mpi.errors import InputError

_UNITS = {"jy": "Jy", "k str": "K str", "uncalib": "uncalib"}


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

    entries: list[_Entry] = field(default_factory=list)
    known: Known = field(default_factory=Known)
    stamps: dict[bytes, Stamps] = field(default_factory=dict)
    tables: dict[bytes, Channels] = field(default_factory=dict)
    geometries: dict[RowIndex, PairGeometry] = field(default_factory=dict)
    instruments: dict[Path, Instrument] = field(default_factory=dict)
    #: All pairs, wanted or not, to say what the files do hold.
    pairs: dict[bytes, Index] = field(default_factory=dict)

    def read(self, file: VisibilityFile, wanted: Index | None, settings: DataSettings) -> None:
        instrument, antennas, channels, rows, pairs = file.header(wanted)
        self.pairs.setdefault(digest(pairs), pairs)
        if not len(rows.index):
            return
        with reading(file.path):
            _check_numbers(instrument, channels)
            stamps, stamp = find_stamps(rows)
            geometry, mirrored = find_geometry(instrument, antennas, rows)
            stamps = self.stamps.setdefault(digest(*stamps), stamps)
            keep = in_lst_range(stamps.lst_rad, settings.lst_hours)[stamp]
            if not keep.any():
                return
            index = index_rows(rows, stamp, mirrored, keep, self.known)
        table = digest(*vars(channels).values())
        self.tables.setdefault(table, channels)
        self.geometries.setdefault(index, geometry)
        self.instruments[file.path] = instrument
        self.entries.append(_Entry(file, index, stamps, table))


def survey(config: Config) -> Catalog:
    """Find the baselines that the config selects. No visibility is read from UVH5 or UVFITS."""
    settings = config.data
    files = find_files(settings.files)
    found, wanted = _Findings(), _wanted_pairs(settings)
    for file in files:
        found.read(file, wanted, settings)
    _check_presence(found, settings)

    freq_Hz, missing = find_grid(list(found.tables.values()), settings.freq_MHz)
    sources = _sources(found, freq_Hz)
    instrument = _common_instrument(
        {source.file.path: found.instruments[source.file.path] for source in sources}
    )
    geometry = _join_geometries(found, sources)
    schedules, schedule_of_pair = find_schedules(sources, geometry.pairs, len(freq_Hz))
    baselines = _baselines(geometry.pairs, settings)
    analysed = schedule_of_pair[geometry.pairs.searchsorted(pair_code(*baselines.T))]
    stored = frozenset().union(*(schedules[number].pols for number in np.unique(analysed)))
    convention = settings.pol_convention or instrument.pol_convention or "avg"
    products = _products(settings, stored, instrument.x_orientation, convention)

    notices = _notices_of_rows(sources) + _notices_of_convention(settings, instrument, products)
    if missing:
        notices.append(f"{missing} of the band's {len(freq_Hz)} channels are missing: flagged.")
    catalog = Catalog(
        config=config,
        files=files,
        instrument=instrument,
        pol_convention=convention,
        freq_Hz=freq_Hz,
        geometry=geometry,
        schedules=schedules,
        schedule_of_pair=schedule_of_pair,
        baselines=baselines,
        products=products,
        notices=notices,
    )
    check_extras(catalog.keys, catalog.layout, settings, config.noise)
    return catalog


def _wanted_pairs(settings: DataSettings) -> Index | None:
    """Return the codes of the chosen pairs and of their autocorrelations, or None for all."""
    if settings.baselines is None:
        return None
    ant1, ant2 = np.array(settings.baselines).T
    return np.unique([pair_code(ant1, ant2), pair_code(ant1, ant1), pair_code(ant2, ant2)])


def _check_numbers(instrument: Instrument, channels: Channels) -> None:
    if not abs(instrument.latitude_deg) <= 90:
        raise ValueError(f"its latitude is {instrument.latitude_deg} degrees")
    if not (np.isfinite(channels.freq_Hz) & (channels.freq_Hz > 0)).all():
        raise ValueError("its frequencies are not all finite and positive")
    if not (np.isfinite(channels.width_Hz) & (channels.width_Hz != 0)).all():
        raise ValueError("its channel widths are zero or not finite")
    if instrument.pol_convention not in (None, "sum", "avg"):
        raise ValueError(f"its pol_convention is {instrument.pol_convention!r}, not sum or avg")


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


def _common_instrument(instruments: dict[Path, Instrument]) -> Instrument:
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
    units = [_UNITS.get(each.vis_units.lower(), each.vis_units) for each in every]
    conventions = [each.pol_convention for each in every]
    return replace(
        first,
        vis_units=agreed("units", list(units)) or "uncalib",
        x_orientation=agreed("feed orientation", [each.x_orientation for each in every]),
        pol_convention=agreed("pol_convention", conventions),
    )


def _join_geometries(found: _Findings, sources: list[Source]) -> PairGeometry:
    """Take each pair's geometry from the earliest file that holds it."""
    parts = []
    for index in dict.fromkeys(source.index for source in sources):
        geometry = found.geometries[index]
        selected = geometry.pairs.searchsorted(index.pairs)
        parts.append([column[selected] for column in geometry])
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    first = np.unique(columns[0], return_index=True)[1]
    return PairGeometry(*(column[first] for column in columns))


def _baselines(pairs: Index, settings: DataSettings) -> Index:
    if settings.baselines is not None:
        _refuse_absent(settings.baselines, pairs, "the selected LSTs and channels")
        return np.unique(settings.baselines, axis=0)
    antennas = np.stack([pairs >> 32, pairs & 0xFFFFFFFF], axis=-1)
    crosses = antennas[antennas[:, 0] != antennas[:, 1]]
    if not len(crosses):
        raise InputError(
            "The files hold only autocorrelations. To analyse one, name it in data.baselines, "
            f"as [{antennas[0].tolist()}]."
        )
    return crosses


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
        "if the antennas tracked, set eor.time_model=independent.",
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
    settings: DataSettings, instrument: Instrument, products: dict[str, Product]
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
