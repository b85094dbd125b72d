"""Members to groups to one spectrum. It knows nothing of files or MPI.

docs/array.md has the mathematics. `reduce_member` reads a member's visibilities once, `combine`
adds up a group, and `solve` needs only those sums.
"""

from hydra_mpi.array.reduce.group import Group, make_group
from hydra_mpi.array.reduce.member import reduce_member
from hydra_mpi.array.reduce.sums import Sums
from hydra_mpi.array.solve.bins import Bins, GroupUnits, make_bins
from hydra_mpi.array.solve.result import ArraySpectrum
from hydra_mpi.array.solve.statistics import Part, Statistics, combine

__all__ = [
    "ArraySpectrum",
    "Bins",
    "Group",
    "GroupUnits",
    "Part",
    "Statistics",
    "Sums",
    "combine",
    "make_bins",
    "make_group",
    "reduce_member",
]
