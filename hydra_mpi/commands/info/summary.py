"""The facts that `hydra-mpi info` prints, and their text."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hydra_mpi.commands.info.flagging import Flagging, read_flagging
from hydra_mpi.commands.info.inventory import Inventory, NightInventory, take_inventory
from hydra_mpi.data.formats.files import column_notes, find_files
from hydra_mpi.data.index.band import pasteable_MHz
from hydra_mpi.data.index.geometry import PairGeometry
from hydra_mpi.data.index.times import hours
from hydra_mpi.data.polarisation import name_of
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.data.vis_units import LINE_21CM_HZ
from hydra_mpi.workflow.loading import load_config
from hydra_mpi.workflow.words import counted

#: A list shows this many windows, nights or groups.
MOST_LINES = 12


class Paragraph(NamedTuple):
    title: str
    #: The first stands beside the title.
    lines: list[str]


def info_lines(sources: Sequence[str]) -> list[str]:
    """Describe visibility files, or those that a config names, whatever it selects from them."""
    config, _ = load_config(sources)
    files = find_files(config.data.files, config.data.column)
    inventory = take_inventory(files)
    flagging, geometry = read_flagging(inventory), inventory.geometry
    sections = [
        *_instrument(inventory),
        _band(flagging),
        _nights(inventory.nights()),
        *_baselines(geometry, config.spectrum.redundancy_m),
        _flagged(flagging),
        _clean(flagging),
    ]
    lines = [
        f"{'' if place else title:<15}{line}"
        for title, own in sections
        for place, line in enumerate(own)
    ]
    notes = *column_notes(files, None), *_notes(inventory, geometry, flagging)
    # A file's own text must not steer the terminal.
    return [_printable(line) for line in (*lines, *(f"Note: {note}" for note in notes))]


def _printable(line: str) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in line)


def _distinct(values: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(values))


def _shortened(lines: list[str]) -> list[str]:
    if len(lines) <= MOST_LINES + 2:
        return lines
    return [*lines[:MOST_LINES], f"and {len(lines) - MOST_LINES:,} more"]


def _instrument(inventory: Inventory) -> list[Paragraph]:
    every = inventory.instruments
    formats = Counter(each.file.file_type for each in inventory.listings)
    feeds = next((each.x_orientation for each in every if each.x_orientation), None)
    spellings = (dict.fromkeys([name_of(pol, feeds), name_of(pol, None)]) for pol in inventory.pols)
    convention = _distinct(each.pol_convention or "not stated" for each in every)
    diameters_m = inventory.geometry.diameter_m
    dishes = _distinct(f"{each:.3g}" for each in np.unique(diameters_m[np.isfinite(diameters_m)]))
    telescope = _distinct(f"{each.name} at latitude {each.latitude_deg:.2f}°" for each in every)
    return [
        Paragraph("Files", [", ".join(f"{count:,} {name}" for name, count in formats.items())]),
        Paragraph("Telescope", [f"{telescope}; dish {f'{dishes} m' if dishes else 'not stated'}"]),
        Paragraph("Polarisations", [", ".join(" = ".join(each) for each in spellings)]),
        Paragraph(
            "Units", [f"{_distinct(e.vis_units for e in every)}; pol_convention {convention}"]
        ),
    ]


def _redshifts(low_Hz: float, high_Hz: float) -> str:
    low, high = (LINE_21CM_HZ / each - 1 for each in (high_Hz, low_Hz))
    return f", redshift {low:.1f} to {high:.1f}" if low > 0 else ""


def _band(flagging: Flagging) -> Paragraph:
    lines = []
    for window in flagging.windows:
        low_Hz, high_Hz = window.freq_Hz[[0, -1]]
        channels = counted(len(window.shares), "channel")
        lines.append(
            f"{low_Hz / 1e6:.3f} to {high_Hz / 1e6:.3f} MHz: {channels}"
            f" of {window.spacing_Hz / 1e3:.2f} kHz{_redshifts(low_Hz, high_Hz)}"
        )
    return Paragraph("Band", _shortened(lines))


def _nights(nights: list[NightInventory]) -> Paragraph:
    lines = [
        f"JD {night.day}: LST {hours(night.lst_rad)[0]:.3f} to {hours(night.lst_rad)[-1]:.3f} h, "
        f"{counted(len(night.lst_rad), 'time')} of {night.integration_s:.3g} s, in "
        f"{counted(night.files, 'file')}"
        for night in nights
    ]
    together = ". `hydra-mpi spectrum` takes them together." * (len(nights) > 1)
    return Paragraph("Nights", [f"{len(nights):,}{together}", *_shortened(lines)])


def _baselines(geometry: PairGeometry, tolerance_m: float) -> list[Paragraph]:
    antennas = np.stack([geometry.pairs >> 32, geometry.pairs & 0xFFFFFFFF], axis=-1)
    is_cross = antennas[:, 0] != antennas[:, 1]
    pairs, vectors_m = antennas[is_cross], geometry.uvw_m[is_cross]
    lengths_m = np.linalg.norm(vectors_m, axis=1)
    ends = dict.fromkeys(f"{end(lengths_m):.1f}" for end in (np.min, np.max) if len(pairs))
    span = f" of {' to '.join(ends)} m" if ends else ""
    counts = (
        f"{len(pairs):,}{span}, and {counted(int((~is_cross).sum()), 'autocorrelation')}, from "
        f"{counted(len(np.unique(antennas)), 'antenna')}"
    )
    groups = redundant_groups(vectors_m, tolerance_m)
    lines = [
        f"{lengths_m[first]:6.1f} m ({vectors_m[first, 0]:z.1f} east, {vectors_m[first, 1]:z.1f} "
        f"north): {counted(1 + len(others), 'baseline')}, such as {pairs[first].tolist()}"
        for first, *others in groups
    ]
    heading = f"{len(groups):,}, redundant to {tolerance_m:g} m"
    return [Paragraph("Baselines", [counts]), Paragraph("Groups", [heading, *_shortened(lines)])]


def _flagged(flagging: Flagging) -> Paragraph:
    share = f"{flagging.flagged / flagging.samples:.1%}"
    return Paragraph("Flagged", [share + ", in a sample of the rows" * flagging.is_sample])


def _clean(flagging: Flagging) -> Paragraph:
    bands = [band for window in flagging.windows for band in window.clean_bands()]
    bands.sort(key=lambda band: -np.ptp(band[0]))
    lines = [
        f'--set "data.freq_MHz={pasteable_MHz(freq_Hz)}"  # {counted(len(freq_Hz), "channel")}, '
        f"{share:.1%} flagged{_redshifts(freq_Hz[0], freq_Hz[-1])}"
        for freq_Hz, share in bands
    ]
    return Paragraph(
        "Clean bands", _shortened(lines) or ["None is wide enough for a delay spectrum."]
    )


def _notes(inventory: Inventory, geometry: PairGeometry, flagging: Flagging) -> Iterator[str]:
    if flagging.has_interference:
        yield "The data have interference that is not flagged. The clean bands keep clear of it."
    if share := flagging.without_nsamples / flagging.samples:
        yield (
            f"{share:.1%} of the samples are unflagged but have nsamples 0, so they count as "
            "flagged. If nsamples was never filled in, set data.ignore_nsamples=true."
        )
    if len(off_m := geometry.mismatch_m[np.isfinite(geometry.mismatch_m[:, 1]), 1]):
        yield (
            f"For {counted(len(off_m), 'baseline')}, uvw differs from the antenna positions, by up "
            f"to {off_m.max():.1f} m. The positions are used."
        )
    if inventory.is_phased:
        yield "The data are phased. They are unprojected as they are read."
    if len({(each.name.upper(), each.vis_units) for each in inventory.instruments}) > 1:
        yield "The files differ in telescope or units, so they cannot be analysed together."
