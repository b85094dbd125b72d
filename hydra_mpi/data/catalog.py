"""What a survey found: the baselines to analyse, and the way to each one's data."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline, Key, Layout
from hydra_mpi.data.cleaning import combine
from hydra_mpi.data.extras import Extras, added_flags, load_extras
from hydra_mpi.data.formats.files import VisibilityFile
from hydra_mpi.data.formats.header import Telescope, pair_code, pair_of
from hydra_mpi.data.index.geometry import PairGeometry
from hydra_mpi.data.index.identity import input_paths
from hydra_mpi.data.index.schedule import Piece, TimeIndex
from hydra_mpi.data.noise.autos import AutoPower, auto_power, expected_weights, feeds_of
from hydra_mpi.data.noise.weights import NoiseWeights, measure, weigh
from hydra_mpi.data.polarisation import Product, resolve, swapped
from hydra_mpi.data.processing import cadence_s
from hydra_mpi.data.quality import examine
from hydra_mpi.data.quality.metadata import loss_notices, uvw_notices
from hydra_mpi.data.template import make_template
from hydra_mpi.data.waterfall import Waterfall, WaterfallRequest, read_waterfalls
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.notices import Notice
from hydra_mpi.numerics import Complex, Index, Real

KEPT_AUTO_SAMPLES = 2_000_000
#: If this many antennas' autocorrelations are unusable, the rest are taken to be so too.
MOST_TRIED = 3
#: An antenna, and the polarisation of its autocorrelation.
Feed = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Catalog:
    """Metadata only, and small enough to send to every rank."""

    config: Config
    files: list[VisibilityFile]
    instrument: Telescope
    pol_convention: str
    freq_Hz: Real
    #: Of every pair that may be read, autocorrelations included.
    geometry: PairGeometry
    schedules: list[TimeIndex]
    #: (pair,) its place in `schedules`.
    schedule_of_pair: Index
    #: (baseline, 2) the antennas to analyse, sorted.
    baselines: Index
    #: By name, in sorted order.
    products: dict[str, Product]
    notices: list[str]
    #: Gives the sky that `inject` adds to a baseline, for the stored polarisations that it sums.
    added: Callable[[Layout, dict[int, complex]], Complex] | None = None
    #: Gives what is taken from a baseline as it is read, for the stored polarisations that it sums.
    subtracted: Callable[[Layout, dict[int, complex]], tuple[Complex, list[Notice]]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # No caches.

    @cached_property
    def keys(self) -> list[Key]:
        return [Key(one, two, pol) for one, two in self.baselines.tolist() for pol in self.products]

    @cached_property
    def antennas(self) -> list[int]:
        return np.unique(self.baselines).tolist()

    @property
    def inputs(self) -> list[tuple[str, Path]]:
        """The config key and path of every input file."""
        return input_paths(self.config, [file.path for file in self.files], self.keys)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Every pair that can be read, autocorrelations included."""
        return [pair_of(code) for code in self.geometry.pairs]

    @property
    def in_file_order(self) -> bool:
        """Whether the files' own times and channels already ascend."""
        return all(
            (np.diff(places) > 0).all()
            for schedule in self.schedules
            for piece in schedule.pieces
            for places in (piece.places, *(strip.target for strip in piece.source.strips.values()))
        )

    def layout(self, key: Key) -> Layout:
        place = self._place(key.ant1, key.ant2)
        if place is None:
            raise KeyError(key)
        axis = self.schedules[self.schedule_of_pair[place]].axis
        diameter_m = float(self.geometry.diameter_m[place])
        return Layout(
            key=key,
            freq_Hz=self.freq_Hz,
            time_s=axis.time_s,
            lst_rad=axis.lst_rad,
            time_jd=axis.time_jd,
            uvw_m=self.geometry.uvw_m[place] * (-1 if key.ant1 > key.ant2 else 1),
            latitude_deg=self.instrument.latitude_deg,
            dish_diameter_m=None if np.isnan(diameter_m) else diameter_m,
            vis_units=self.instrument.vis_units,
            pol_convention=self.pol_convention,
            pol_number=self._product(key.pol).number,
        )

    def load(self, key: Key, noise: bool = True, examined: bool = True) -> Baseline:
        """Read one baseline. Without `noise` its weights are only relative: its `nsamples`.

        With `noise`, its notices include what `examine` finds in the data, unless it is not to
        be `examined` and the weights do not need that.
        """
        layout = self.layout(key)
        extras = load_extras(layout, self.config.data, self.config.noise)
        baseline = self._load(layout, extras, noise)
        if noise and (examined or self.config.noise.filtered):
            baseline = examine(baseline, self.config.noise.filtered)
        return replace(baseline, notices=(*baseline.notices, *self._metadata_notices(baseline)))

    def load_auto(self, antenna: int, pol: str, noise: bool = True) -> Baseline | None:
        """Read an antenna's autocorrelation, or return None if the files have no usable one."""
        if self._place(antenna, antenna) is None:
            return None
        try:
            return self._load(self.layout(Key(antenna, antenna, pol)), Extras(), noise)
        except UnusableBaseline:
            return None

    def terms(self, pol: str) -> dict[int, complex]:
        """Return the stored polarisations that are summed to give one, with their factors."""
        return self._product(pol).terms

    def to_uvdata(self, keys: list[Key]) -> Any:
        """Return a `UVData` with the rows, channels and polarisations of these baselines.

        It is unprojected and has no data, and each pair's rows are together, in the order of
        its layout's times.
        """
        pairs = {(key.ant1, key.ant2): key for key in keys}
        held = [(self.layout(key), self._schedule(*pair)) for pair, key in pairs.items()]
        pols = list(dict.fromkeys(self._product(key.pol).number for key in keys))
        return make_template(held, pols)

    def pieces(self, ant1: int, ant2: int) -> Sequence[Piece]:
        """Return a pair's rows in each file that holds any."""
        return () if self._place(ant1, ant2) is None else self._schedule(ant1, ant2).pieces

    def _place(self, ant1: int, ant2: int) -> int | None:
        code, pairs = pair_code(ant1, ant2), self.geometry.pairs
        place = int(pairs.searchsorted(code))
        return place if place < len(pairs) and pairs[place] == code else None

    def _schedule(self, ant1: int, ant2: int) -> TimeIndex:
        return self.schedules[self.schedule_of_pair[self._place(ant1, ant2)]]

    def _product(self, name: str) -> Product:
        if name in self.products:
            return self.products[name]
        stored = frozenset().union(*(schedule.pols for schedule in self.schedules))
        return resolve(name, stored, self.instrument.x_orientation, self.pol_convention)

    def _load(self, layout: Layout, extras: Extras, noise: bool) -> Baseline:
        ant1, ant2, pol = layout.key
        terms, schedule = self._product(pol).terms, self._schedule(ant1, ant2)
        held = schedule.pols if ant1 <= ant2 else {swapped(number) for number in schedule.pols}
        if not held >= terms.keys():
            raise UnusableBaseline(
                f"the files hold {pol} for other baselines, but not for this one"
            )
        is_measured = noise and extras.variance is None
        feeds = [zip((ant1, ant2), feeds_of(number), strict=True) for number in terms]
        modelled = self.config.systematics
        with_autos = is_measured or (noise and (modelled.follows_autos or modelled.names_antennas))
        waterfalls, autos = self._read(
            WaterfallRequest(schedule, ant1, ant2, terms),
            {*chain(*feeds)} if with_autos else set(),
        )
        powers = [one for _, one in sorted(autos.items()) if one]
        if with_autos and not powers:
            powers = self._any_autos({pol for number in terms for pol in feeds_of(number)})
        flags, of_flags = added_flags(layout, terms, self.config.data)
        vis, nsamples, notices = combine(waterfalls, terms, extras, self.config.data, flags)
        if self.added:
            vis = np.where(nsamples > 0, vis + self.added(layout, terms), 0)
        if self.subtracted:
            added, of_added = self.subtracted(layout, terms)
            vis, notices = np.where(nsamples > 0, vis - added, 0), [*notices, *of_added]
        if not noise:
            found = NoiseWeights(nsamples, {"source": "relative"}, [])
        elif extras.variance is not None:
            found = weigh(vis, nsamples, extras.variance)
        else:
            products, lst_rad = {}, schedule.axis.lst_rad
            for number in waterfalls:
                first, second = (
                    autos.get(feed) for feed in zip((ant1, ant2), feeds_of(number), strict=True)
                )
                if first and second:
                    products[number] = first.at(lst_rad) * second.at(lst_rad)
            found = measure(vis, *expected_weights(waterfalls, terms, products, nsamples))
        return Baseline(
            **vars(layout),
            vis=vis,
            weights=found.weights,
            nsamples=nsamples,
            **self._averaging(layout, next(iter(waterfalls.values())).w_m),
            noise=found.facts,
            notices=(*of_flags, *notices, *found.notices),
            autos=tuple(one.at(schedule.axis.lst_rad) for one in powers),
            auto_antennas=tuple(feed[0] for feed, one in sorted(autos.items()) if one),
        )

    def _any_autos(self, pols: set[int]) -> list[AutoPower]:
        """Return another antenna's, which sees the same sky. Averaged files may hold only one."""
        codes = self.geometry.pairs
        for antenna, _ in map(pair_of, codes[codes >> 32 == codes & 0xFFFFFFFF][:MOST_TRIED]):
            nothing = WaterfallRequest(self._schedule(antenna, antenna), antenna, antenna, ())
            autos = self._read(nothing, {(antenna, pol) for pol in pols})[1]
            if powers := [one for _, one in sorted(autos.items()) if one]:
                return powers
        return []

    def _read(
        self, request: WaterfallRequest, feeds: set[Feed]
    ) -> tuple[dict[int, Waterfall], dict[Feed, AutoPower | None]]:
        """Read a baseline and the autocorrelations that are not kept, in one pass of the files."""
        kept, wanted = self._kept_autos, defaultdict(list)
        for antenna, pol in sorted(feeds - kept.keys()):
            if self._place(antenna, antenna) is not None:
                wanted[antenna].append(pol)
        requests = [
            WaterfallRequest(self._schedule(one, one), one, one, wanted[one]) for one in wanted
        ]
        waterfalls, *read = read_waterfalls(
            [request, *requests], self.freq_Hz, self.config.data.conjugate
        )
        autos = {feed: kept.pop(feed) for feed in feeds & kept.keys()}
        for (schedule, antenna, *_), by_pol in zip(requests, read, strict=True):
            for pol, auto in by_pol.items():
                autos[antenna, pol] = auto_power(auto, schedule.axis.lst_rad)
        kept.update(autos)
        samples = len(self.freq_Hz) * len(request.schedule.axis.time_jd)
        while len(kept) > KEPT_AUTO_SAMPLES // samples:
            del kept[next(iter(kept))]
        return waterfalls, autos

    @cached_property
    def _kept_autos(self) -> dict[Feed, AutoPower | None]:
        """An antenna is in many baselines, so a process keeps the autos that it used last."""
        return {}

    def _averaging(self, layout: Layout, w_m: Real) -> dict[str, Any]:
        """Return the fields of a `Baseline` that say how its samples were averaged and phased."""
        piece, stated = self._schedule(*layout.key[:2]).pieces[0], self.config.data
        integration_s = float(np.median(piece.source.stamps.integration_s[piece.track["stamp"]]))
        # LST bins state the sum over their nights.
        averaged_s = min(integration_s, cadence_s(layout))
        phased = np.isfinite(w_m)
        is_stopped = bool(phased.any()) if stated.fringe_stopped is None else stated.fringe_stopped
        return {
            "integration_s": integration_s,
            "averaged_s": averaged_s if stated.averaged_s is None else stated.averaged_s,
            "fringe_stopped": is_stopped,
            "phased_w_m": np.interp(layout.time_s, layout.time_s[phased], w_m[phased])
            if phased.any()
            else None,
        }

    def _metadata_notices(self, baseline: Baseline) -> list[Notice]:
        notices = uvw_notices(baseline, self.geometry.mismatch_m[self._place(*baseline.key[:2])])
        return notices + loss_notices(baseline, self.config.data.inpainted_ns)
