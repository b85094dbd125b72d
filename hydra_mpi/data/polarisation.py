"""Polarisation names and numbers (AIPS Memo 117), and how pseudo-Stokes parameters are formed."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.errors import InputError

NAMES = {
    **dict(zip(range(1, 5), ("pI", "pQ", "pU", "pV"), strict=True)),
    **dict(zip(range(-1, -9, -1), ("rr", "ll", "rl", "lr", "xx", "yy", "xy", "yx"), strict=True)),
}
#: The feeds of each polarisation's two antennas, each as its own parallel-feed polarisation.
FEEDS = {
    **{-1: (-1, -1), -2: (-2, -2), -3: (-1, -2), -4: (-2, -1)},
    **{-5: (-5, -5), -6: (-6, -6), -7: (-5, -6), -8: (-6, -5)},
}
_COMPASS = {"east": str.maketrans("xy", "en"), "north": str.maketrans("xy", "ne")}
#: Each Stokes parameter as a sum over polarisations, from linear and from circular feeds.
_STOKES: dict[int, tuple[dict[int, complex], ...]] = {
    1: ({-5: 1, -6: 1}, {-1: 1, -2: 1}),
    2: ({-5: 1, -6: -1}, {-3: 1, -4: 1}),
    3: ({-7: 1, -8: 1}, {-3: -1j, -4: 1j}),
    4: ({-7: -1j, -8: 1j}, {-1: 1, -2: -1}),
}


class Product(NamedTuple):
    """What is analysed, as a sum over stored polarisations."""

    name: str
    number: int
    terms: dict[int, complex]


def swapped(number: int) -> int:
    """Return what a polarisation becomes when the two antennas change places."""
    return {-3: -4, -4: -3, -7: -8, -8: -7}.get(number, number)


def name_of(number: int, x_orientation: str | None) -> str:
    name = NAMES.get(number, str(number))
    return name.translate(_COMPASS[x_orientation]) if x_orientation else name


def orientation_of_name(name: str | None) -> str | None:
    """Read the older `x_orientation`, which files spell as `east`, `E`, `EW` and so on."""
    name = (name or "").lower()
    return (
        "east" if name in ("east", "e", "ew") else "north" if name in ("north", "n", "ns") else None
    )


def orientation_of_feeds(feeds: NDArray[Any], angles_rad: NDArray[Any]) -> str | None:
    """Tell where the x feeds point, from each feed's angle east of north."""
    is_x = np.char.lower(feeds) == "x"
    eastward = np.abs(np.sin(angles_rad))
    for name, east in (("east", is_x), ("north", ~is_x)):
        if np.allclose(eastward, east, rtol=0, atol=1e-5):
            return name
    return None


def default_names(stored: Collection[int], x_orientation: str | None) -> list[str]:
    """Return pI if it is stored or can be formed, else the one polarisation there is."""
    if _terms(1, stored, "sum"):
        return ["pI"]
    parallel = [number for number in stored if number in (-1, -2, -5, -6)] or list(stored)
    if len(parallel) > 1:
        raise InputError(f"`data.pol` is needed to choose. {_held(stored, x_orientation)}")
    return [name_of(parallel[0], x_orientation)]


def resolve(
    name: str, stored: Collection[int], x_orientation: str | None, convention: str
) -> Product:
    """Find how to get a polarisation, named in any letter case, from those stored."""
    spellings = {}
    for number, plain in NAMES.items():
        for spelling in (plain, name_of(number, x_orientation)):
            spellings[spelling.lower()] = spelling, number
    word = name.strip().lower()
    found = spellings.get(word) or spellings.get(f"p{word}")
    if found is None and word in ("ee", "nn", "en", "ne"):
        cause = f"the files do not say where their feeds point, so {word} is unknown"
    elif found is None:
        cause = f"{name[:40]!r} is not a polarisation"
    elif terms := _terms(found[1], stored, convention):
        return Product(*found, terms)
    else:
        cause = f"{found[0]} is not in the files" + (
            ", nor its two polarisations" if found[1] > 0 else ""
        )
    raise InputError(f"`data.pol`: {cause}. {_held(stored, x_orientation)}")


def _terms(number: int, stored: Collection[int], convention: str) -> dict[int, complex]:
    if number in stored or swapped(number) in stored:
        return {number: 1}
    scale = 1 if convention == "sum" else 0.5
    for terms in _STOKES.get(number, ()):
        if all(number in stored for number in terms):
            return {number: scale * factor for number, factor in terms.items()}
    return {}


def _held(stored: Collection[int], x_orientation: str | None) -> str:
    spellings = (
        " or ".join(dict.fromkeys([name_of(number, None), name_of(number, x_orientation)]))
        for number in sorted(stored, key=abs)
    )
    return f"The files hold {', '.join(spellings)}."
