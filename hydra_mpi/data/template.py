"""A `UVData` with only the metadata of some baselines, for writing results as visibilities."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from hydra_mpi.arrays import Real
from hydra_mpi.data.baseline import Layout
from hydra_mpi.data.formats.header import reading
from hydra_mpi.data.formats.uvdata import read_uvdata
from hydra_mpi.data.index.schedule import Schedule
from hydra_mpi.data.offline import offline


def make_template(baselines: Sequence[tuple[Layout, Schedule]], pols: list[int]) -> Any:
    layout, schedule = baselines[0]
    file = schedule.pieces[0].source.file
    with reading(file.path):
        metadata_only = {"read_data": False} if file.file_type in ("uvh5", "uvfits") else {}
        original = read_uvdata(file.path, file.file_type, **metadata_only)
    counts = [len(each.axis.time_jd) for _, each in baselines]
    with offline(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pyuvdata import UVData

        template = UVData.new(
            freq_array=layout.freq_Hz,
            polarization_array=np.array(pols),
            times=np.concatenate([each.axis.time_jd for _, each in baselines]),
            antpairs=np.repeat([each.key[:2] for each, _ in baselines], counts, axis=0),
            telescope=original.telescope,
            do_blt_outer=False,
            integration_time=np.concatenate([_integrations_s(each) for _, each in baselines]),
            channel_width=_widths_Hz(layout, schedule),
            vis_units=layout.vis_units,
            update_telescope_from_known=False,
        )
    template.history = original.history
    # The files' own values: those of LST bins need not follow from their dates.
    template.lst_array = np.concatenate([each.axis.lst_rad for _, each in baselines]) % (2 * np.pi)
    template.phase_center_app_ra = template.lst_array.copy()
    template.uvw_array = np.repeat(np.array([each.uvw_m for each, _ in baselines]), counts, axis=0)
    if layout.vis_units != "uncalib":
        template.pol_convention = layout.pol_convention
    return template


def _integrations_s(schedule: Schedule) -> Real:
    seconds = np.empty(len(schedule.axis.time_jd))
    for piece in schedule.pieces:
        seconds[piece.places] = piece.source.stamps.integration_s[piece.track["stamp"]]
    return seconds


def _widths_Hz(layout: Layout, schedule: Schedule) -> Real:
    widths_Hz = np.full(len(layout.freq_Hz), layout.channel_spacing_Hz)
    for piece in schedule.pieces:
        for strip in piece.source.strips.values():
            widths_Hz[strip.target] = strip.width_Hz
    return widths_Hz
