"""The sky as each baseline sees it, added where its visibilities are read."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.response.array import Response
from hydra_mpi.array.response.correction import Correction
from hydra_mpi.array.response.gains import Feed
from hydra_mpi.array.solve.losses import losses_of
from hydra_mpi.commands.inject.sky import read_sky
from hydra_mpi.data import Key, Layout
from hydra_mpi.data.formats.header import pair_code
from hydra_mpi.data.nights import Nights
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.numerics import Complex, Real
from hydra_mpi.workflow.spectrum.request import Request

#: A baseline's antennas, ascending.
Pair = tuple[int, int]


class View(NamedTuple):
    """How one baseline sees the sky on one night."""

    #: The place of its vector among the sky's, and the (3,) vector itself.
    place: int
    vector_m: Real
    #: By stored polarisation, its amplitude for a sky of unit band power, after its losses.
    amplitudes: dict[int, complex]
    #: By stored polarisation, its gain when it points along that vector. Absent, it is 1.
    gains: dict[int, Correction]


@dataclass(frozen=True)
class AddedSky:
    """What one night's catalog adds to each baseline that it reads."""

    views: Mapping[Pair, View]
    #: The members that the spectrum left out. With a sky added, a copy would pass for new data.
    left_out: Collection[Key]
    folder: Path = Path()
    amplitude: float = 0.0

    def __call__(self, layout: Layout, terms: Mapping[int, complex]) -> Complex:
        if layout.key in self.left_out:
            raise UnusableBaseline("the spectrum left it out")
        vis = np.zeros(layout.shape, complex)
        if (view := self.views.get(_pair(*layout.key[:2]))) is None:  # An autocorrelation.
            return vis
        assert layout.lst_rad is not None and layout.uvw_m is not None
        sky = self.amplitude * read_sky(self.folder, view.place, layout.lst_rad)
        for pol, factor in terms.items():
            gain = view.gains[pol].gain(layout.lst_rad)[:, None] if pol in view.gains else 1
            seen = gain * sky if layout.uvw_m @ view.vector_m > 0 else np.conj(gain * sky)
            vis += factor * view.amplitudes.get(pol, 0) * seen
        return vis


def sky_vectors(request: Request) -> tuple[Real, dict[tuple[int, Pair], int]]:
    """Return the (vector, 3) vectors that need a sky, and the place of each night's baselines.

    Members take their group's vector, since what their own would lose is corrected for.
    """
    distinct: dict[tuple[float, ...], int] = {}
    places: dict[tuple[int, Pair], int] = {}
    for group, members in zip(request.groups, request.members, strict=True):
        place = distinct.setdefault(tuple(group.vector_m), len(distinct))
        places |= {(one.night or 0, _pair(*one.key[:2])): place for one in members}
    others = {
        (night, _pair(*pair)): vector_m
        for nights in _surveys(request).values()
        for night, catalog in nights.catalogs.items()
        for pair, vector_m in zip(
            catalog.baselines.tolist(),
            catalog.geometry.of(pair_code(*catalog.baselines.T)).uvw_m,
            strict=True,
        )
        if (night, _pair(*pair)) not in places and pair[0] != pair[1]
    }
    names, known = list(others), len(distinct)
    every_m = np.array([*distinct, *others.values()])
    for rows in redundant_groups(every_m, request.config.spectrum.redundancy_m) if others else ():
        place = distinct.setdefault(tuple(every_m[rows[0]]), len(distinct))
        places |= {names[row - known]: place for row in rows if row >= known}
    return np.array(list(distinct)), places


def added_skies(request: Request, response: Response, used: Collection[str]) -> dict[int, AddedSky]:
    """Return for each night a sky of no amplitude, seen through the measured gains and losses."""
    vectors_m, places = sky_vectors(request)
    shares, views = _shares(request), dict[int, dict[Pair, View]]()
    kept = _kept(request, response, places)
    for (night, pair), place in places.items():
        amplitudes = {pol: one * kept.get((place, pol), 1) ** 0.5 for pol, one in shares.items()}
        views.setdefault(night, {})[pair] = View(place, vectors_m[place], amplitudes, {})
    left_out: dict[int, set[Key]] = {night: set() for night in views}
    for night, own in views.items():
        for pair, view in own.items():
            view.gains.update(_antenna_gains(request, response, night, pair, view.vector_m))
    for member in (one for group in request.members for one in group):
        gains = views[member.night or 0][_pair(*member.key[:2])].gains
        if member.name not in used:
            left_out[member.night or 0].add(member.key)
            continue
        for pol in request.catalog(member).terms(member.key.pol):
            gains.pop(pol, None)
            if member.name in response.corrections:
                gains[pol] = response.corrections[member.name]
    return {night: AddedSky(views[night], left_out[night]) for night in views}


def with_sky(
    request: Request, skies: Mapping[int, AddedSky], folder: Path, amplitude: float
) -> Request:
    """Return a request whose every catalog reads the data with the sky in that folder added."""

    def changed(nights: Nights) -> Nights:
        catalogs = {
            night: replace(catalog, added=replace(skies[night], folder=folder, amplitude=amplitude))
            for night, catalog in nights.catalogs.items()
        }
        return replace(nights, catalogs=catalogs)

    surveys: dict = {name: changed(nights) for name, nights in _surveys(request).items()}
    return replace(request, **surveys)


def _surveys(request: Request) -> dict[str, Nights]:
    """Return, by its field, each survey through which the analysis reads visibilities."""
    values = {field.name: getattr(request, field.name) for field in fields(request)}
    return {name: value for name, value in values.items() if isinstance(value, Nights)}


def _kept(
    request: Request, response: Response, places: Mapping[tuple[int, Pair], int]
) -> dict[tuple[int, int], float]:
    """Return, by vector and stored polarisation, the share of a real sky's power that is left.

    In-painting's loss depends on the delay, so it is allowed for in the estimates.
    """
    every = range(len(request.groups))
    losses = replace(losses_of(response, every, request.config), inpainted_ns=np.inf)
    return {
        (places[first.night or 0, _pair(*first.key[:2])], pol): float(kept[0])
        for (first, *_), kept in zip(request.members, losses.kept(request.bins(every)), strict=True)
        for pol in request.catalog(first).terms(first.key.pol)
    }


def _shares(request: Request) -> dict[int, complex]:
    """Share the sky among the stored polarisations, so that each analysed one sums to all of it."""
    amplitudes: dict[int, complex] = {}
    units = request.bins(range(len(request.groups))).units
    for members, own in zip(request.members, units, strict=True):
        terms = request.catalog(members[0]).terms(members[0].key.pol)
        norm = sum(abs(factor) ** 2 for factor in terms.values()) * own.relative_factor**0.5
        amplitudes |= {pol: factor.conjugate() / norm for pol, factor in terms.items()}
    return amplitudes


def _antenna_gains(
    request: Request, response: Response, night: int, pair: Pair, vector_m: Real
) -> dict[int, Correction]:
    """Return what its antennas' gains give for a baseline that is no member."""
    gains: dict[int, Correction] = {}
    for nights in _surveys(request).values():
        if (catalog := nights.catalogs.get(night)) is None or not catalog.pieces(*pair):
            continue
        is_along = catalog.geometry.of(pair_code(*np.array([pair]).T)).uvw_m[0] @ vector_m > 0
        windows = range(len(request.windows))
        for name, product in catalog.products.items():
            first, second = (
                np.array([response.feeds.get(Feed(one, name, night, at), 1) for at in windows])
                for one in (pair if is_along else pair[::-1])
            )
            gains |= dict.fromkeys(
                product.terms, Correction(request.windows, first * second.conj())
            )
    return gains


def _pair(ant1: int, ant2: int) -> Pair:
    return min(ant1, ant2), max(ant1, ant2)
