"""What is kept of the modes beside the chains."""

from collections import Counter

import numpy as np

from hydra_mpi.model.facts import RegionFacts, SystematicsFacts
from hydra_mpi.model.model import Record
from hydra_mpi.model.systematics.basis import Basis
from hydra_mpi.model.systematics.grid import Axis
from hydra_mpi.model.systematics.regions import Region
from hydra_mpi.numerics import Arrays, Complex


def describe(
    basis: Basis, regions: list[Region], times: Axis, channels: Axis
) -> tuple[Arrays, SystematicsFacts]:
    """Return the factors of the modes, where each lies, and the regions that they came from."""
    owners = [regions[place] for place in basis.region]
    totals, seen = Counter(owners), Counter[Region]()
    labels = []
    for owner in owners:
        seen[owner] += 1
        labels.append(owner.label + (f" #{seen[owner]}" if totals[owner] > 1 else ""))

    def limits(centre: float, width: float, axis: Axis) -> list[float]:
        return [(centre - width / 2) * axis.bin, (centre + width / 2) * axis.bin]

    described: list[RegionFacts] = [
        {
            "kind": region.kind,
            "label": region.label,
            "antenna": region.antenna,
            "delay_ns": limits(region.delay, region.delay_width, channels),
            "fringe_rate_mHz": limits(region.fringe_rate, region.fringe_rate_width, times),
        }
        for region in regions
    ]
    arrays: Arrays = {
        "mode_time_factors": basis.time_factors,
        "mode_channel_factors": basis.channel_factors,
        "mode_mixing": basis.mixing,
        "mode_region": basis.region,
        "mode_delay_ns": np.array([owner.delay * channels.bin for owner in owners], float),
        "mode_fringe_rate_mHz": np.array([o.fringe_rate * times.bin for o in owners], float),
    }
    return arrays, {"labels": labels, "regions": described}


def basis_from_record(record: Record) -> Basis:
    names = "mode_time_factors", "mode_channel_factors", "mode_mixing", "mode_region"
    return Basis(*(record.arrays[name] for name in names))


def modes_from_record(record: Record) -> Complex:
    """Return (mode, time, channel) `h`, exactly as the chains had it."""
    return basis_from_record(record).dense()
