"""The windows of LST in which a gain is taken as constant. All groups share them."""

from collections.abc import Iterable

import numpy as np

from hydra_mpi.array.reduce.group import SIDEREAL_DAY_S, Segment, cells_of, cut_segments, locate
from hydra_mpi.numerics import Index, Real

#: Cells of five minutes.
CELLS_PER_DAY = 288
CELL_S = SIDEREAL_DAY_S / CELLS_PER_DAY
#: A window lasts up to two hours. In less, few independent skies cross a dish's beam, and a gain
#: cannot be told from a beam that differs. A gain's faster changes are measured as a loss.
LONGEST_CELLS = 24
#: A gap of over half an hour ends a window.
GAP_CELLS = 6

Windows = tuple[Segment, ...]


def make_windows(axes: Iterable[Real]) -> Windows:
    """Cover these axes of LST."""
    lst_rad = np.concatenate(list({id(axis): axis for axis in axes}.values()))
    occupied = np.unique(cells_of(lst_rad, CELLS_PER_DAY)[0])
    return cut_segments(occupied, CELLS_PER_DAY, GAP_CELLS, LONGEST_CELLS)


def in_windows(lst_rad: Real, windows: Windows) -> list[tuple[Index, Real]]:
    """Return, for each window, the times that lie in it and their seconds from its middle."""
    return locate(lst_rad, CELLS_PER_DAY, windows)
