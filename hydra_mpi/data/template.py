"""A `UVData` with only the metadata of some baselines, for writing results as visibilities."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from hydra_mpi.data.baseline import Layout
from hydra_mpi.data.index.schedule import TimeIndex
from hydra_mpi.data.offline import offline
from hydra_mpi.numerics import Real

_BY_ANTENNA = (
    *("antenna_numbers", "antenna_names", "antenna_positions", "antenna_diameters"),
    *("mount_type", "feed_array", "feed_angle"),
)


def make_template(baselines: Sequence[tuple[Layout, TimeIndex]], pols: list[int]) -> Any:
    layout, schedule = baselines[0]
    original, *others = _originals(baselines)
    counts = [len(each.axis.time_jd) for _, each in baselines]
    with offline(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pyuvdata import UVData

        template = UVData.new(
            freq_array=layout.freq_Hz,
            polarization_array=np.array(pols),
            times=np.concatenate([each.axis.time_jd for _, each in baselines]),
            antpairs=np.repeat([each.key[:2] for each, _ in baselines], counts, axis=0),
            telescope=_joined([each.telescope for each in (original, *others)]),
            do_blt_outer=False,
            integration_time=np.concatenate([_integrations_s(each) for _, each in baselines]),
            channel_width=_widths_Hz(layout, schedule),
            update_telescope_from_known=False,
        )
    template.history = original.history
    template.vis_units = layout.vis_units  # `new` refuses the mK that hera_pspec converts to.
    # The files' own values: those of LST bins need not follow from their dates.
    template.lst_array = np.concatenate([each.axis.lst_rad for _, each in baselines]) % (2 * np.pi)
    template.phase_center_app_ra = template.lst_array.copy()
    template.uvw_array = np.repeat(np.array([each.uvw_m for each, _ in baselines]), counts, axis=0)
    if layout.vis_units != "uncalib":
        template.pol_convention = layout.pol_convention
    return template


def _originals(baselines: Sequence[tuple[Layout, TimeIndex]]) -> list[Any]:
    """Return the metadata of enough files to list every antenna."""
    originals, listed = [], set[int]()
    for layout, schedule in baselines:
        if not listed >= set(layout.key[:2]):
            originals.append(schedule.pieces[0].source.file.metadata())
            listed |= set(originals[-1].telescope.antenna_numbers.tolist())
    return originals


def _joined(telescopes: list[Any]) -> Any:
    """Return the first, with the antennas that only the others list.

    pyuvdata's own sum refuses files that differ at all, as in their reference positions.
    """
    joined = telescopes[0].copy()
    for other in telescopes[1:]:
        new = ~np.isin(other.antenna_numbers, joined.antenna_numbers)
        shift_m = other._location.xyz() - joined._location.xyz()
        for name in _BY_ANTENNA:
            held, added = getattr(joined, name), getattr(other, name)
            if held is None or added is None or np.shape(held)[1:] != np.shape(added)[1:]:
                setattr(joined, name, None)
                continue
            added = added + shift_m if name == "antenna_positions" else np.asarray(added)
            setattr(joined, name, np.concatenate([held, added[new]]))
        joined.Nants = len(joined.antenna_numbers)
    if joined.feed_array is None or joined.feed_angle is None:
        joined.feed_array = joined.feed_angle = joined.Nfeeds = None
    joined.name, joined.instrument = _ascii(joined.name), _ascii(joined.instrument or joined.name)
    joined.antenna_names = np.array([_ascii(name) for name in joined.antenna_names])
    if len(set(joined.antenna_names)) < joined.Nants:
        joined.antenna_names = joined.antenna_numbers.astype(str)
    return joined


def _ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()


def _integrations_s(schedule: TimeIndex) -> Real:
    seconds = np.empty(len(schedule.axis.time_jd))
    for piece in schedule.pieces:
        seconds[piece.places] = piece.source.stamps.integration_s[piece.track["stamp"]]
    return seconds


def _widths_Hz(layout: Layout, schedule: TimeIndex) -> Real:
    widths_Hz = np.full(len(layout.freq_Hz), layout.channel_spacing_Hz)
    for piece in schedule.pieces:
        for strip in piece.source.strips.values():
            widths_Hz[strip.target] = strip.width_Hz
    return widths_Hz
