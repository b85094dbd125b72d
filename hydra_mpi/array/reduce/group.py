"""What a group's members share: one baseline vector, one time kernel, and one basis in time."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Layout
from hydra_mpi.errors import InputError
from hydra_mpi.fitting.kernel.basis import GAP_WIDTHS, stops_fringes, widened
from hydra_mpi.fitting.kernel.choice import from_metadata
from hydra_mpi.model.beam import dish_diameter, resolve_beam
from hydra_mpi.model.kernel import (
    SIDEREAL_RATE_RAD_S,
    BaselineGeometry,
    Envelope,
    Kernel,
    centre_Hz,
    gaussian_spectrum,
)
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Index, Real

SIDEREAL_DAY_S = 2 * np.pi / SIDEREAL_RATE_RAD_S
#: Segments are made of cells that are fixed in LST, so that another night seldom moves them.
CELLS_PER_WIDTH = 4
#: The weights are kept on a grid this much finer than the cells.
STEPS_PER_CELL = 16
#: The basis keeps the kernel's eigenvectors down to this fraction of the first eigenvalue.
FAINTEST_MODE = 1e-5

NO_BEAM = Notice(
    "array_no_beam",
    Severity.TOO_HIGH,
    "The antennas' size is not known, so the time kernel has the shortest width that any beam "
    "gives. That loses no signal, but overstates its power.",
    "Set `beam`.",
)
NOT_FITTED = Notice(
    "array_kernel_not_fitted",
    Severity.NOTE,
    "The members of a group share a time kernel, so it comes from the baseline and the beam, and "
    "is not fitted.",
)
FLAT_FOREGROUNDS = Notice(
    "array_flat_foregrounds",
    Severity.NOTE,
    "The array's spectrum leaves the foreground amplitudes free, so their prior is not used.",
)


@dataclass(frozen=True)
class Segment:
    """A stretch of LST whose EoR is modelled as one, as a run of cells."""

    first: int
    cells: int


@dataclass(frozen=True)
class Group:
    pol: str
    #: (3,) east, north and up. Members that point the other way are conjugated.
    vector_m: Real
    freq_Hz: Real
    latitude_deg: float
    #: Gaussian, at the band's centre.
    kernel: Kernel
    #: In Hz: (1,) for one fringe rate, or (channel,).
    fringe_rates_Hz: Real
    #: The width of the power beam, if it is known.
    beam_sigma_rad: float | None
    #: In wavelengths, if the beam is a dish's and sets the kernel.
    aperture: float | None
    cells_per_day: int
    #: In sidereal order.
    segments: tuple[Segment, ...]
    notices: tuple[Notice, ...] = ()
    #: The share of the power that is lost because the baselines' vectors differ.
    decorrelation: float = 0.0

    @property
    def cell_s(self) -> float:
        return SIDEREAL_DAY_S / self.cells_per_day

    @property
    def geometry(self) -> BaselineGeometry:
        wavelength_m = 2 * speed_of_light / (self.freq_Hz[0] + self.freq_Hz[-1])
        return BaselineGeometry(self.vector_m / wavelength_m, np.radians(self.latitude_deg))

    @property
    def digest(self) -> str:
        """Sums can be added only if their groups have the same digest."""
        numbers = [self.kernel.width_s, *self.fringe_rates_Hz, *self.freq_Hz, *self.vector_m]
        text = " ".join(f"{number:.8g}" for number in numbers)
        return hashlib.sha256(f"{text} {self.cells_per_day} {self.segments}".encode()).hexdigest()

    @property
    def sums_bytes(self) -> int:
        """About the most that one `Sums` takes."""
        sizes = (self.rank(segment) * len(self.freq_Hz) for segment in self.segments)
        return sum(2 * 16 * size**2 for size in sizes)

    def locate(self, lst_rad: Real) -> list[tuple[Index, Real]]:
        """Return, for each segment, the times that lie in it and their seconds from its middle."""
        return locate(lst_rad, self.cells_per_day, self.segments)

    def basis(self, segment: Segment, time_s: Real) -> Real:
        """Return (time, rank) `U` at any seconds from the middle. `U Uᵀ` is the envelope."""
        return kernel_basis(self.kernel.width_s, self.cell_s, segment, time_s)

    def rank(self, segment: Segment) -> int:
        return _basis(self.kernel.width_s, self.cell_s, segment.cells)[1].shape[1]

    def grid_s(self, segment: Segment) -> Real:
        """Return the seconds from a segment's middle of the steps on which weights are kept."""
        return _grid_s(self.cell_s, segment.cells)


def make_group(layouts: Sequence[Layout], config: Config) -> Group:
    """Describe the group of these members, which may point either way."""
    if config.eor.time_model != "correlated":
        raise InputError(
            "eor.time_model: the members of a group share their sky through the time kernel, so "
            "the array's spectrum needs `correlated`. Set that, or remove the key."
        )
    vectors_m = _aligned_vectors(layouts)
    # Rounded, so that a night with one baseline more or less gives the same group.
    typical = replace(layouts[0], uvw_m=np.round(np.median(vectors_m, axis=0), 1) + 0.0)
    geometry = BaselineGeometry.of(typical)
    assert geometry and typical.uvw_m is not None and typical.latitude_deg is not None
    width, rate = from_metadata(typical, config)
    kernel = Kernel(width.value or geometry.shortest_width_s(), rate.value or 0.0)
    rates_Hz = np.array([kernel.fringe_rate_Hz])
    if stops_fringes(kernel, typical):
        rates_Hz = rates_Hz * typical.freq_Hz / centre_Hz(typical)
    kernel = widened(kernel, typical)

    beam = resolve_beam(config.beam, typical.dish_diameter_m, centre_Hz(typical), typical.key.pol)
    diameter_m = dish_diameter(config.beam, typical.dish_diameter_m)
    nominal = diameter_m and (width.source, rate.source) == ("beam", "baseline")
    cells_per_day = max(24, math.ceil(CELLS_PER_WIDTH * SIDEREAL_DAY_S / kernel.width_s))
    cells_per_width = cells_per_day * kernel.width_s / SIDEREAL_DAY_S
    lsts = {each.lst_rad.tobytes(): each.lst_rad for each in layouts if each.lst_rad is not None}
    occupied = np.unique(cells_of(np.concatenate(list(lsts.values())), cells_per_day)[0])
    group = Group(
        pol=typical.key.pol,
        vector_m=typical.uvw_m,
        freq_Hz=typical.freq_Hz,
        latitude_deg=typical.latitude_deg,
        kernel=kernel,
        fringe_rates_Hz=rates_Hz,
        beam_sigma_rad=beam.sigma_rad if beam else None,
        aperture=(diameter_m or 0) * centre_Hz(typical) / speed_of_light if nominal else None,
        cells_per_day=cells_per_day,
        segments=cut_segments(
            occupied,
            cells_per_day,
            GAP_WIDTHS * cells_per_width,
            config.eor.kernel.segment_widths * cells_per_width,
        ),
    )
    notices = _notices_of_settings(config) + [NO_BEAM] * (width.value is None)
    return replace(group, notices=tuple(notices), decorrelation=_decorrelation(group, vectors_m))


def locate(
    lst_rad: Real, cells_per_day: int, segments: Sequence[Segment]
) -> list[tuple[Index, Real]]:
    cell, fraction = cells_of(lst_rad, cells_per_day)
    located, cell_s = [], SIDEREAL_DAY_S / cells_per_day
    for segment in segments:
        place = (cell - segment.first) % cells_per_day
        rows = np.flatnonzero(place < segment.cells)
        located.append((rows, (place + fraction - segment.cells / 2)[rows] * cell_s))
    return located


def kernel_basis(width_s: float, cell_s: float, segment: Segment, time_s: Real) -> Real:
    spectrum, mixing = _basis(width_s, cell_s, segment.cells)
    return spectrum.factor(time_s) @ mixing


def sky_correlation(apart: Real, beam_sigma_rad: float) -> Real:
    """Return the correlation of the EoR on baselines that are (..., 3) wavelengths apart."""
    return np.exp(-((np.pi * beam_sigma_rad) ** 2) * np.sum(apart[..., :2] ** 2, axis=-1))


def _aligned_vectors(layouts: Sequence[Layout]) -> Real:
    """Return each antenna pair's vector once, pointing as the first pair's does."""
    by_pair = {}
    for layout in sorted(layouts, key=lambda layout: layout.key):
        if layout.uvw_m is None or layout.latitude_deg is None or layout.lst_rad is None:
            raise InputError(f"Baseline {layout.key} needs its vector, latitude and LSTs.")
        by_pair[frozenset(layout.key[:2])] = layout.uvw_m
    vectors = np.array(list(by_pair.values()))
    return vectors * np.where(vectors @ vectors[0] < 0, -1, 1)[:, None]


def cells_of(lst_rad: Real, cells_per_day: int) -> tuple[Index, Real]:
    whole, fraction = np.divmod(lst_rad * (cells_per_day / (2 * np.pi)), 1)
    return whole.astype(np.intp) % cells_per_day, fraction


def cut_segments(occupied: Index, per_day: int, gap: float, longest: float) -> tuple[Segment, ...]:
    """Go round the day from its widest gap, and cut at long gaps and then into equal spans."""
    start = np.diff(occupied, prepend=occupied[-1] - per_day).argmax()
    cells = np.concatenate([occupied[start:], occupied[:start] + per_day])
    segments = []
    for run in np.split(cells, np.flatnonzero(np.diff(cells) > gap + 1) + 1):
        # The data may fill only a little of the first and last cells.
        pieces = max(1, math.ceil((run[-1] - run[0] - 1) / longest))
        cuts = np.searchsorted(run, np.linspace(run[0], run[-1] + 1, pieces + 1))
        parts = (run[low:high] for low, high in pairwise(cuts) if high > low)
        segments += [Segment(int(p[0] % per_day), int(p[-1] - p[0] + 1)) for p in parts]
    return tuple(segments)


def _grid_s(cell_s: float, cells: int) -> Real:
    return ((np.arange(STEPS_PER_CELL * cells) + 0.5) / STEPS_PER_CELL - cells / 2) * cell_s


@lru_cache(maxsize=64)
def _basis(width_s: float, cell_s: float, cells: int) -> tuple[Envelope, Real]:
    """Return the kernel's eigenfunctions over a segment, as sums of sines and cosines."""
    spectrum = gaussian_spectrum(width_s, cells * cell_s)
    _, roots, terms = np.linalg.svd(spectrum.factor(_grid_s(cell_s, cells)), full_matrices=False)
    terms = terms[roots**2 > FAINTEST_MODE * roots[0] ** 2]
    # LAPACK's signs may differ between machines, whose sums must still add up.
    leading = np.take_along_axis(terms, np.abs(terms).argmax(axis=1, keepdims=True), axis=1)
    return spectrum, (terms * np.sign(leading)).T


def _notices_of_settings(config: Config) -> list[Notice]:
    kernel, foregrounds = config.eor.kernel, config.foregrounds
    holds = {
        NOT_FITTED: "fit" in (kernel.width_s, kernel.fringe_rate_mHz),
        FLAT_FOREGROUNDS: foregrounds.prior_std or foregrounds.prior_covariance,
    }
    return [notice for notice, held in holds.items() if held]


def _decorrelation(group: Group, vectors_m: Real) -> float:
    if group.beam_sigma_rad is None:
        return 0.0
    apart = (vectors_m[:, None] - vectors_m) * group.freq_Hz.mean() / speed_of_light
    return float(1 - sky_correlation(apart, group.beam_sigma_rad).mean())
