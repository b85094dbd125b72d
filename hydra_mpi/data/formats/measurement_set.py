"""What pyuvdata leaves to the reader of a measurement set: the column, row flags and weights."""

from pathlib import Path
from typing import Any

import numpy as np

from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Index

COLUMNS = ("CORRECTED_DATA", "DATA", "MODEL_DATA")


def choose_column(path: Path, wanted: str | None) -> str:
    """Return the column to read: the wanted one, or else the calibrated data if there are any."""
    with _open(path) as table:
        held = [name for name in COLUMNS if _is_filled(table, name)]
    for name in [wanted] if wanted else COLUMNS[:2]:
        if name in held:
            return name
    advice = f"Set data.column to one that it has: {', '.join(held)}." if held else "Leave it out."
    raise InputError(f"{path}: has no visibilities in the column {wanted or 'DATA'}. {advice}")


def apply_row_columns(path: Path, data: Any) -> None:
    """Apply `FLAG_ROW` and `WEIGHT` to the `UVData` of a whole measurement set."""
    with _open(path) as table:
        for rows, targets, channels in _windows(path, table, data):
            with table.selectrows(rows) as part:
                flagged, weights = part.getcol("FLAG_ROW"), _row_weights(part)
            block = np.ix_(targets, channels)
            if weights is not None and weights.any():  # All zero: the column was never filled in.
                flagged = flagged | ~(weights > 0).any(axis=1)
                if weights.shape[1] == data.Npols:
                    _apply_weights(data, block, weights[:, _pol_order(path, table, rows[0], data)])
            data.flag_array[block] |= flagged[:, None, None]


def _apply_weights(data: Any, block: Any, weights: Any) -> None:
    """Flag where the (row, polarisation) weights are zero. They replace an empty spectrum."""
    if not data.nsample_array[block].any():
        data.nsample_array[block] = weights[:, None]
    data.flag_array[block] |= ~(weights > 0)[:, None]


def _row_weights(table: Any) -> Any:
    return table.getcol("WEIGHT") if _is_filled(table, "WEIGHT") else None


def _pol_order(path: Path, table: Any, row: int, data: Any) -> list[int]:
    """Return where a row stores each of the `UVData`'s polarisations."""
    from pyuvdata.utils.io import ms

    description = ms.read_ms_data_description(str(path))[table.getcell("DATA_DESC_ID", row)]
    codes = ms.read_ms_polarization(str(path))[description["POLARIZATION_ID"]]["corr_type"]
    stored = [ms.POL_CASA2AIPS_DICT[code] for code in codes]
    return [stored.index(number) for number in data.polarization_array]


def _windows(path: Path, table: Any, data: Any) -> list[tuple[Index, Index, Index]]:
    """For each spectral window: its rows in the table, and its rows and channels in `data`."""
    from pyuvdata.utils.io import ms

    numbers = ms.read_ms_spectral_window(str(path))["assoc_spw_id"]
    described = ms.read_ms_data_description(str(path))
    description = table.getcol("DATA_DESC_ID")
    channels = {
        each: np.flatnonzero(
            data.flex_spw_id_array == numbers[described[each]["SPECTRAL_WINDOW_ID"]]
        )
        for each in np.unique(description).tolist()
    }
    read = [each for each in channels if len(channels[each])]
    rows = np.flatnonzero(np.isin(description, read))
    targets = np.arange(len(rows))
    if len(read) > 1:  # pyuvdata then joins the rows of a baseline and time, in this order.
        labels = np.stack([table.getcol(name)[rows] for name in ("TIME", "ANTENNA1", "ANTENNA2")])
        targets = np.unique(labels.T, axis=0, return_inverse=True)[1].ravel()
    parts = {each: description[rows] == each for each in read}
    return [(rows[part], targets[part], channels[each]) for each, part in parts.items()]


def _is_filled(table: Any, name: str) -> bool:
    return name in table.colnames() and table.nrows() > 0 and table.iscelldefined(name, 0)


def _open(path: Path) -> Any:
    try:
        from casacore import tables
    except ImportError:
        raise InputError(
            f"{path}: a measurement set, which needs python-casacore. Install it with "
            "`pip install python-casacore`, or convert the data to UVH5 where it is installed."
        ) from None
    return tables.table(str(path), ack=False)
