"""Choose a baseline's time kernel: as given, from the beam, or from the data."""

from dataclasses import dataclass, replace

from scipy.constants import speed_of_light

from hydra_mpi.config.settings import Config
from hydra_mpi.data.baseline import Layout
from hydra_mpi.fitting.kernel.fit import DETECTED, KernelLikelihood, fit_fringe_rate, fit_width
from hydra_mpi.model.beam import dish_diameter, resolve_beam
from hydra_mpi.model.kernel import BaselineGeometry, Kernel, centre_Hz
from hydra_mpi.notices import Notice, Severity

#: The data settle whether a dish has sidelobes if they prefer one kernel by this much in ln L.
PREFERRED = 3.0

NO_BEAM = Notice(
    "no_beam",
    Severity.NOTE,
    "The antenna diameter is not known, so the time kernel's width was fitted to the data.",
    "Set `beam` to take it from the beam.",
)
NO_GEOMETRY = Notice(
    "no_geometry",
    Severity.NOTE,
    "The baseline vector or the latitude is not known, so the time kernel was fitted to the data.",
)
LOOSE_WIDTH = Notice(
    "loose_width",
    Severity.NOTE,
    "The data do not fix the time kernel's width. The shortest that is allowed was used, which "
    "loses no signal but weakens upper limits.",
    "Set `beam` or eor.kernel.width_s.",
)
UNFITTED = Notice(
    "kernel_unfitted",
    Severity.NOTE,
    "The data show no EoR to fit the time kernel to, so it is taken from the baseline and the "
    "beam.",
)


@dataclass(frozen=True)
class KernelValue:
    """The width in seconds or the fringe rate in Hz. The value is None if it is not known."""

    value: float | None
    #: `given`, `beam`, `baseline`, `fit` or `shortest`.
    source: str


@dataclass(frozen=True)
class Choice:
    kernel: Kernel
    width_source: str
    fringe_rate_source: str
    notices: tuple[Notice, ...]


def from_metadata(layout: Layout, config: Config) -> tuple[KernelValue, KernelValue]:
    """Return the width and the fringe rate as far as the settings and the instrument give them."""
    settings, geometry = config.eor.kernel, BaselineGeometry.of(layout)
    beam = resolve_beam(config.beam, layout.dish_diameter_m, centre_Hz(layout), layout.key.pol)
    width = KernelValue(geometry.width_s(beam.sigma_rad) if geometry and beam else None, "beam")
    rate = KernelValue(geometry.fringe_rate_Hz if geometry else None, "baseline")
    if isinstance(settings.width_s, float):
        width = KernelValue(settings.width_s, "given")
    if isinstance(settings.fringe_rate_mHz, float):
        rate = KernelValue(settings.fringe_rate_mHz / 1e3, "given")
    return width, rate


def choose(layout: Layout, likelihood: KernelLikelihood | None, config: Config) -> Choice | None:
    """Return None if neither the metadata nor the data give a kernel."""
    settings, geometry = config.eor.kernel, BaselineGeometry.of(layout)
    width, rate = from_metadata(layout, config)
    fits_width = settings.width_s == "fit" or width.value is None
    fits_rate = settings.fringe_rate_mHz == "fit" or rate.value is None
    notices = []
    if (width.value, settings.width_s) == (None, None) or (
        (rate.value, settings.fringe_rate_mHz) == (None, None)
    ):
        notices.append(NO_BEAM if geometry else NO_GEOMETRY)

    if fits_rate and likelihood:
        rate_Hz = fit_fringe_rate(likelihood, None if fits_width else width.value)
        rate = rate if rate_Hz is None else KernelValue(rate_Hz, "fit")
    if rate.value is None:
        return None
    if fits_width:
        width = _fitted_width(likelihood, rate.value, width, geometry)
    if width.value is None:
        return None
    if width.source == "shortest":
        notices.append(LOOSE_WIDTH)
    if (fits_width and width.source == "beam") or (fits_rate and rate.source == "baseline"):
        notices.append(UNFITTED)

    kernel = Kernel(width.value, rate.value)
    aperture = dish_aperture(layout, config)
    nominal = (width.source, rate.source) == ("beam", "baseline")
    if nominal and geometry and aperture and likelihood:
        kernel = _with_sidelobes_if_needed(kernel, likelihood, geometry, aperture)
    return Choice(kernel, width.source, rate.source, tuple(notices))


def dish_aperture(layout: Layout, config: Config) -> float | None:
    """Return the dish's diameter in wavelengths, if the beam is a dish's."""
    diameter_m = dish_diameter(config.beam, layout.dish_diameter_m)
    return diameter_m and diameter_m * centre_Hz(layout) / speed_of_light


def _fitted_width(
    likelihood: KernelLikelihood | None,
    rate_Hz: float,
    nominal: KernelValue,
    geometry: BaselineGeometry | None,
) -> KernelValue:
    """Too long a width loses signal and too short a one does not, so doubt goes to the short."""
    fit = fit_width(likelihood, rate_Hz) if likelihood else None
    if fit is None and nominal.value is not None:
        return nominal
    # What changes faster than any beam allows is the instrument, not the sky.
    shortest_s = geometry.shortest_width_s() if geometry else 0.0
    if fit and fit.measured and fit.best_s >= shortest_s:
        return KernelValue(fit.best_s, "fit")
    return KernelValue(max(shortest_s, fit.shortest_s if fit else 0.0) or None, "shortest")


def _with_sidelobes_if_needed(
    kernel: Kernel, likelihood: KernelLikelihood, geometry: BaselineGeometry, aperture: float
) -> Kernel:
    """A bright EoR shows in a dish's sidelobes, at fringe rates where the Gaussian has none.

    Sidelobes cost rank, so a faint EoR goes without them.
    """
    plain = likelihood(kernel)
    if plain < DETECTED:
        return kernel
    airy = replace(kernel, sidelobes=geometry.airy_spectrum(aperture))
    margin = -PREFERRED if likelihood.residual.bright else PREFERRED
    return airy if likelihood(airy) > plain + margin else kernel
