"""What a survey found: the baselines to analyse, and the way to each one's data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hydra_mpi.arrays import Index, Real
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline, Key, Layout
from hydra_mpi.data.cleaning import combine
from hydra_mpi.data.extras import Extras, load_extras
from hydra_mpi.data.formats.files import VisibilityFile
from hydra_mpi.data.formats.header import Instrument, pair_code, pair_of
from hydra_mpi.data.index.geometry import PairGeometry
from hydra_mpi.data.index.identity import InputFile, identify
from hydra_mpi.data.index.schedule import Piece, Schedule
from hydra_mpi.data.noise.autos import AutoPower, auto_power, expected_weights, feeds_of
from hydra_mpi.data.noise.weights import Noise, measure, weigh
from hydra_mpi.data.polarisation import Product, resolve, swapped
from hydra_mpi.data.template import make_template
from hydra_mpi.data.waterfall import read_waterfalls
from hydra_mpi.errors import UnusableBaseline

KEPT_AUTO_SAMPLES = 2_000_000


@dataclass(frozen=True, kw_only=True)
class Catalog:
    """Metadata only, and small enough to send to every rank."""

    config: Config
    files: list[VisibilityFile]
    instrument: Instrument
    pol_convention: str
    freq_Hz: Real
    #: Of every pair that may be read, autocorrelations included.
    geometry: PairGeometry
    schedules: list[Schedule]
    #: (pair,) its place in `schedules`.
    schedule_of_pair: Index
    #: (baseline, 2) the antennas to analyse, sorted.
    baselines: Index
    #: By name, in sorted order.
    products: dict[str, Product]
    notices: list[str]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # No caches.

    @cached_property
    def keys(self) -> list[Key]:
        return [Key(one, two, pol) for one, two in self.baselines.tolist() for pol in self.products]

    @cached_property
    def antennas(self) -> list[int]:
        return np.unique(self.baselines).tolist()

    @cached_property
    def identity(self) -> list[InputFile]:
        """The config key, path, size and digest of every input file."""
        return identify(self.config, [file.path for file in self.files], self.keys)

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

    def load(self, key: Key, noise: bool = True) -> Baseline:
        """Read one baseline. Without `noise` its weights are only relative: its `nsamples`."""
        layout = self.layout(key)
        return self._load(layout, load_extras(layout, self.config.data, self.config.noise), noise)

    def load_auto(self, antenna: int, pol: str, noise: bool = True) -> Baseline | None:
        """Read an antenna's autocorrelation, or return None if the files have no usable one."""
        if self._place(antenna, antenna) is None:
            return None
        try:
            return self._load(self.layout(Key(antenna, antenna, pol)), Extras(), noise)
        except UnusableBaseline:
            return None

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

    def _schedule(self, ant1: int, ant2: int) -> Schedule:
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
        waterfalls = read_waterfalls(schedule, ant1, ant2, terms, self.freq_Hz)
        vis, nsamples, notices = combine(waterfalls, terms, extras, self.config.data)
        if not noise:
            found = Noise(nsamples, {"source": "relative"}, [])
        elif extras.variance is not None:
            found = weigh(vis, nsamples, extras.variance)
        else:
            products, lst_rad = {}, schedule.axis.lst_rad
            for number in waterfalls:
                first, second = map(self._auto_power, (ant1, ant2), feeds_of(number))
                if first and second:
                    products[number] = first.at(lst_rad) * second.at(lst_rad)
            found = measure(vis, *expected_weights(waterfalls, terms, products, nsamples))
        return Baseline(
            **vars(layout),
            vis=vis,
            weights=found.weights,
            noise=found.facts,
            notices=(*notices, *found.notices),
        )

    @cached_property
    def _auto_power(self) -> Callable[[int, int], AutoPower | None]:
        """An antenna is in many baselines, so a process keeps the autos that it read last."""
        samples = len(self.freq_Hz) * max(len(each.axis.time_jd) for each in self.schedules)
        return lru_cache(KEPT_AUTO_SAMPLES // samples)(self._read_auto_power)

    def _read_auto_power(self, antenna: int, pol: int) -> AutoPower | None:
        if self._place(antenna, antenna) is None:
            return None
        schedule = self._schedule(antenna, antenna)
        auto = read_waterfalls(schedule, antenna, antenna, [pol], self.freq_Hz)[pol]
        return auto_power(auto, schedule.axis.lst_rad)
