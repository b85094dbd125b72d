"""The model of a run of format version 1, which stored only its record."""

from dataclasses import replace

from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting.fixed import build_fixed
from hydra_mpi.fitting.foregrounds import prior_precision
from hydra_mpi.fitting.kernel.build import expand_kernel
from hydra_mpi.fitting.kernel.choice import dish_aperture
from hydra_mpi.fitting.kernel.residual import clean_residual
from hydra_mpi.model.kernel import BaselineGeometry, Kernel
from hydra_mpi.model.model import BandpowerPrior, Foregrounds, Model, Record, Systematics
from hydra_mpi.model.saving import differences
from hydra_mpi.model.systematics.record import modes_from_record

#: Another processor may round the facts this differently.
ROUNDING = 1e-6


def rebuild_model(baseline: Baseline, config: Config, record: Record) -> tuple[Model, list[str]]:
    """Return the model, and how it differs from the stored facts.

    What the record holds is taken as it is, so that no later change to a default or to a fit
    can alter the model. Only the time basis is computed again.
    """
    arrays, facts = record.arrays, record.facts
    informative, basis = arrays["informative"], arrays["foreground_basis"]
    kept = informative[:, None]
    baseline = replace(baseline, vis=kept * arrays["vis"], weights=kept * arrays["weights"])
    precision = prior_precision(baseline, config.foregrounds, basis.shape[1], {})
    as_seen = config.eor.time_model == "correlated" and "sky" not in facts["held"]
    foregrounds = Foregrounds(basis, precision, flat_as_seen=as_seen and precision is None)
    systematics = Systematics(modes_from_record(record), config.systematics.prior_std)
    prior = BandpowerPrior(arrays["bandpower_low"], arrays["bandpower_high"], arrays["log_uniform"])
    fixed = build_fixed(baseline, config.sampler.fixed, len(systematics.modes))
    model = Model(
        baseline, informative, foregrounds, systematics, prior, fixed=fixed, record=record
    )
    if "kernel" not in facts:
        return model, []

    stored = facts["kernel"]
    geometry, aperture = BaselineGeometry.of(baseline), dish_aperture(baseline, config)
    kernel = Kernel(stored["width_s"], stored["fringe_rate_mHz"] / 1e3)
    if stored["sidelobes"] and geometry and aperture:
        kernel = replace(kernel, sidelobes=geometry.airy_spectrum(aperture))
    residual = clean_residual(baseline, foregrounds, systematics)
    time_basis, shape, samples = expand_kernel(kernel, baseline, prior, residual, config)
    changes = [
        *differences(stored, stored | shape, "kernel", ROUNDING),
        *differences(facts["independent_samples"], samples, "independent_samples", ROUNDING),
    ]
    return replace(model, kernel=kernel, time_basis=time_basis), changes
