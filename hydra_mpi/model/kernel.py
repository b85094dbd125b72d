"""Choose a baseline's time kernel, and build the basis that the sampler works in."""

import numpy as np

from hydra_mpi.config.settings import Config
from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.errors import InputError
from hydra_mpi.model.beam import resolve_beam
from hydra_mpi.model.kernel_basis import expand, independent_samples
from hydra_mpi.model.kernel_shape import Geometry, Kernel, centre_Hz
from hydra_mpi.model.model import BandpowerPrior, Foregrounds, Record, Systematics
from hydra_mpi.model.time_basis import TimeBasis


def _kernel(layout: Layout, config: Config) -> Kernel:
    settings, geometry = config.eor.kernel, Geometry.of(layout)
    beam = resolve_beam(config.beam, layout.dish_diameter_m, centre_Hz(layout), layout.key.pol)
    width_s, rate_mHz = settings.width_s, settings.fringe_rate_mHz
    if width_s is None and geometry and beam:
        width_s = geometry.width_s(beam.sigma_rad)
    if rate_mHz is None and geometry:
        rate_mHz = 1e3 * geometry.fringe_rate_Hz
    if not (isinstance(width_s, float) and isinstance(rate_mHz, float)):
        raise InputError("eor.kernel: give width_s and fringe_rate_mHz.")
    return Kernel(width_s, rate_mHz / 1e3)


def check_kernel(layout: Layout, config: Config) -> None:
    _kernel(layout, config)


def estimate_ranks(layout: Layout, config: Config) -> list[int]:
    basis = expand(_kernel(layout, config), layout, 1e6, config.eor.kernel.segment_widths)
    return [segment.vectors.shape[1] for segment in basis.segments]


def build_time_basis(
    baseline: Baseline,
    foregrounds: Foregrounds,
    systematics: Systematics,
    bandpower_prior: BandpowerPrior,
    config: Config,
) -> tuple[TimeBasis, Record]:
    kernel = _kernel(baseline, config)
    peak_snr = float(np.max(bandpower_prior.high) * baseline.weights.max())
    basis = expand(kernel, baseline, peak_snr, config.eor.kernel.segment_widths)
    facts = {
        "width_s": kernel.width_s,
        "fringe_rate_mHz": 1e3 * kernel.fringe_rate_Hz,
        "source": "beam",
        "rank": sum(segment.vectors.shape[1] for segment in basis.segments),
        "segments": len(basis.segments),
    }
    samples = independent_samples(kernel, baseline.time_s, baseline.weights.any(axis=1))
    return basis, Record(facts={"kernel": facts, "independent_samples": samples})
