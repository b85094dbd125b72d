"""The array's algebra alone, with no gains or losses measured, on members in memory."""

from collections.abc import Callable, Iterable

import numpy as np

from benchmarks.redundant import EDGES_NS, Member, distances
from benchmarks.reference import reference
from hydra_mpi import array
from hydra_mpi.array.solve.spectrum import solve
from hydra_mpi.config import Config
from hydra_mpi.config.values import validate
from hydra_mpi.data.nights import survey_nights
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.numerics import Real


def configure(**sections: object) -> Config:
    defaults = {"spectrum": {"delay_edges_ns": EDGES_NS}, "sampler": {"chains": 2, "draws": 200}}
    return validate(defaults | sections)


def reduce_groups(
    members: Iterable[Member], config: Config
) -> tuple[list[array.Group], list[array.Statistics]]:
    members = list(members)
    vectors_m = np.array([member.baseline.uvw_m for member in members])
    groups, statistics = [], []
    for rows in redundant_groups(vectors_m, config.spectrum.redundancy_m):
        own = [members[row] for row in rows]
        group = array.make_group([member.baseline for member in own], config)
        keys = sorted({member.baseline.key for member in own})
        parts = (
            array.Part(
                array.reduce_member(baseline, group, config, f"{baseline.key} {night}"),
                first_nights=night % 2 == 0,
                first_baselines=keys.index(baseline.key) % 2 == 0,
            )
            for night, baseline in own
        )
        groups.append(group)
        statistics.append(array.combine(group, parts))
    return groups, statistics


def solve_groups(
    groups: list[array.Group], statistics: list[array.Statistics], config: Config
) -> array.ArraySpectrum:
    per_rad, per_Hz = distances(float(groups[0].freq_Hz.mean()))
    units = [
        array.GroupUnits(
            2e-9 * np.pi / per_Hz,
            2 * np.pi * np.linalg.norm(group.geometry.uvw) / per_rad,
        )
        for group in groups
    ]

    def evaluate(work: Callable) -> list:
        return [work(each, place) for place, each in enumerate(statistics)]

    return solve(groups, array.make_bins(config.spectrum, groups, units), config, evaluate)


def spectrum_of(members: Iterable[Member], **sections: object) -> array.ArraySpectrum:
    config = configure(**sections)
    return solve_groups(*reduce_groups(members, config), config)


def errors(spectrum: array.ArraySpectrum) -> Real:
    return np.sqrt(spectrum.covariance.diagonal())


def real_nights() -> list[Member]:
    files = [reference(f"hera/nights-{half}.uvh5") for half in ("even", "odd")]
    nights = survey_nights(validate({"data": {"files": files, "freq_MHz": [158.5, 167.9]}}))
    return [
        Member(night, catalog.load(key))
        for night, catalog in enumerate(nights.catalogs.values())
        for key in catalog.keys
    ]
