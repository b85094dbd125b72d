"""Nights → members → the sets of members that see one sky."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from hydra_mpi.config.spectrum import MEMBER_PATTERN
from hydra_mpi.data import Catalog, Key
from hydra_mpi.data.formats.header import pair_code
from hydra_mpi.data.polarisation import NAMES, Product, name_of, swapped
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Real
from hydra_mpi.results.spectrum.observed import Member

#: Those in one set each measure Stokes I, with noise of their own.
POOLS = ({1}, {-1, -2}, {-5, -6})

Catalogs = Mapping[int, Catalog]


class _Seen(NamedTuple):
    """A baseline on one night."""

    ant1: int
    ant2: int
    night: int


def find_members(
    catalogs: Catalogs, redundancy_m: float, exclude: list[str]
) -> tuple[list[list[Member]], list[str]]:
    """Return each group's members, the shortest group first, and notes for the user."""
    first = next(iter(catalogs.values()))
    _check_pooling(list(first.products.values()))
    products = sorted(first.products.values(), key=lambda product: abs(product.number))
    groups = [
        [_member(one, product, is_reversed) for one, is_reversed in seen]
        for seen in _redundant(catalogs, redundancy_m)
        for product in products
    ]
    return _without(groups, exclude, first.instrument.x_orientation)


def _check_pooling(products: list[Product]) -> None:
    numbers = {product.number for product in products}
    if len(numbers) == 1 or any(numbers <= pool for pool in POOLS):
        return
    names = ", ".join(product.name for product in products)
    if empty := [each.name for each in products if not any(each.number in pool for pool in POOLS)]:
        raise InputError(
            f"`data.pol`: {names} cannot make one spectrum. {empty[0]} holds no Stokes I, so it "
            "would make the limit too low. Give it a spectrum of its own."
        )
    raise InputError(
        f"`data.pol`: {names} hold the same data, which would count twice and make the limit too "
        "low. Give either pI or the two polarisations that form it."
    )


def _redundant(catalogs: Catalogs, redundancy_m: float) -> list[list[tuple[_Seen, bool]]]:
    """Return each group's baselines, and whether each points against the group's first."""
    seen: dict[tuple[int, int, int], tuple[_Seen, Real]] = {}
    for night, catalog in catalogs.items():
        vectors_m = catalog.geometry.of(pair_code(*catalog.baselines.T)).uvw_m
        for (ant1, ant2), vector_m in zip(catalog.baselines.tolist(), vectors_m, strict=True):
            if ant1 == ant2:
                raise InputError(
                    f"`data.baselines`: [{ant1}, {ant2}] is an autocorrelation, which has no "
                    "place in the array's spectrum. Remove it."
                )
            place = min(ant1, ant2), max(ant1, ant2), night
            seen.setdefault(place, (_Seen(ant1, ant2, night), vector_m))

    # A pair is clustered once, unless its antennas have moved between nights.
    pairs: list[list[_Seen]] = []
    vectors: list[Real] = []
    last = None
    for place, (one, vector_m) in sorted(seen.items(), key=lambda item: item[0]):
        if place[:2] != last or np.abs(vector_m - vectors[-1]).max() > (redundancy_m or 1):
            pairs.append([])
            vectors.append(vector_m)
        pairs[-1].append(one)
        last = place[:2]
    return [
        [
            (one, bool(vectors[row] @ vectors[rows[0]] < 0) != (one.ant1 > one.ant2))
            for row in rows
            for one in pairs[row]
        ]
        for rows in redundant_groups(np.array(vectors), redundancy_m)
    ]


def _member(seen: _Seen, product: Product, is_reversed: bool) -> Member:
    ant1, ant2, night = seen
    name = f"{min(ant1, ant2)}-{max(ant1, ant2)}-{NAMES[product.number]}@{night}"
    # Conjugating xy gives yx, so such a member is read in its group's direction.
    if is_reversed and swapped(product.number) != product.number:
        ant1, ant2 = ant2, ant1
    return Member(name, Key(ant1, ant2, product.name), night)


def _without(
    groups: list[list[Member]], exclude: list[str], x_orientation: str | None
) -> tuple[list[list[Member]], list[str]]:
    if not exclude:
        return groups, []
    plain = {name_of(number, x_orientation).lower(): name for number, name in NAMES.items()}
    plain |= {name.lower(): name for name in NAMES.values()}
    patterns = {_spelled(text, plain): text for text in exclude}
    matches = {one.name: patterns.keys() & _patterns(one) for group in groups for one in group}
    kept = [[one for one in group if not matches[one.name]] for group in groups]
    if not any(kept):
        raise InputError("`spectrum.exclude` leaves no member. Name fewer.")
    notices = [f"spectrum.exclude leaves out {sum(map(bool, matches.values())):,} of the members."]
    if unused := patterns.keys() - set().union(*matches.values()):
        listed = ", ".join(sorted(patterns[pattern] for pattern in unused))
        notices.append(f"No member matches {listed} in spectrum.exclude. One is {min(matches)}.")
    return [group for group in kept if group], notices


def _spelled(text: str, plain: dict[str, str]) -> str:
    """Write a pattern as members' names are: antennas ascending, and `xx` for its compass name."""
    match = MEMBER_PATTERN.fullmatch(text)
    assert match
    ant1, ant2, pol, night = match.groups()
    pair = "{}-{}".format(*sorted((int(ant1), int(ant2)))) if ant1 else ""
    return (
        pair + (f"-{plain.get(pol.lower(), pol)}" if pol else "") + (f"@{night}" if night else "")
    )


def _patterns(member: Member) -> Iterable[str]:
    baseline, night = member.name.split("@")
    pair = baseline.rpartition("-")[0]
    return member.name, baseline, pair, f"{pair}@{night}", f"@{night}"
