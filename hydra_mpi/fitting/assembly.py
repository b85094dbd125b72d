"""Putting the parts of a model together."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.errors import InputError, UnusableBaseline
from hydra_mpi.fitting.blocks import check_solver, with_solver
from hydra_mpi.fitting.cost import MEMORY_LIMIT_BYTES, estimate_cost
from hydra_mpi.fitting.crosstalk import with_crosstalk_spectra, without_crosstalk
from hydra_mpi.fitting.fixed import build_fixed
from hydra_mpi.fitting.foregrounds import (
    DOMINATED_SHARE,
    build_foregrounds,
    foreground_share,
)
from hydra_mpi.fitting.kernel import build_time_basis, check_kernel
from hydra_mpi.fitting.preparation import Preparation
from hydra_mpi.fitting.priors import build_prior, check_proper, given_prior, prior_record
from hydra_mpi.fitting.systematics import check_systematics
from hydra_mpi.fitting.systematics.crosstalk import check_crosstalk
from hydra_mpi.model.facts import Facts
from hydra_mpi.model.model import Model, Record
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Arrays

TIMES_LEFT_OUT = Notice(
    "times_left_out",
    Severity.NOTE,
    "Some times have too few unflagged channels to fit the foreground modes. They are left out, "
    "and their foreground is NaN.",
)
NO_LENGTH = Notice(
    "no_length",
    Severity.NOTE,
    "The baseline's length is not known, so the foreground modes reach only to "
    "foregrounds.buffer_ns.",
)


def check_model(layout: Layout, config: Config, matrices: Arrays | None = None) -> None:
    """Refuse whatever metadata can show to be wrong, before anything large is allocated."""
    settings = config.foregrounds
    flat = settings.prior_std is None and settings.prior_covariance is None and settings.modes != 0
    check_systematics(layout, config.systematics, flat)
    check_crosstalk(layout, config.systematics)
    check_solver(config)
    if config.eor.time_model == "correlated":
        check_kernel(layout, config)
    memory = estimate_cost(layout, config).memory_bytes
    if memory > MEMORY_LIMIT_BYTES:
        raise InputError(
            f"Baseline {layout.key}, with {layout.shape[0]} times and {layout.shape[1]} channels, "
            f"needs {memory / 2**30:.0f} GiB on one rank; the limit is "
            f"{MEMORY_LIMIT_BYTES // 2**30} GiB. Narrow data.freq_MHz or data.lst_hours."
        )
    prior = given_prior(layout, config.eor)
    build_fixed(layout, config.sampler.fixed, None, prior.bins)
    unbounded = np.isinf(prior.high).any()
    # The default basis costs milliseconds for each baseline, and can only lead to a skip.
    given = (settings.modes, settings.prior_std, settings.prior_covariance)
    if unbounded or isinstance(settings.basis, Path) or given != (None, None, None):
        with suppress(UnusableBaseline):
            foregrounds = build_foregrounds(layout, settings, matrices)
            if unbounded:
                check_proper(layout, foregrounds, prior, np.ones(layout.shape))


def assemble_model(
    baseline: Baseline, preparation: Preparation, config: Config, unlisted: Record
) -> Model:
    """Add the prior and the time kernel. `unlisted` tells what a search finds the model to lack."""
    usable, informative = preparation.baseline, preparation.informative
    foregrounds, systematics = preparation.foregrounds, preparation.systematics
    prior = build_prior(usable, foregrounds, config.eor)
    check_proper(usable, foregrounds, prior, usable.weights)
    crosstalk, of_crosstalk = preparation.crosstalk()
    parts = preparation.record | of_crosstalk | prior_record(usable, foregrounds, prior, config.eor)
    parts |= unlisted
    kernel = time_basis = None
    if config.eor.time_model == "correlated":
        sky, left_out = usable, foregrounds
        if crosstalk:  # It does not drift as the sky does.
            sky = without_crosstalk(usable, foregrounds, crosstalk)
            left_out = with_crosstalk_spectra(foregrounds, crosstalk)
        kernel, time_basis, of_kernel = build_time_basis(sky, left_out, systematics, prior, config)
        parts |= of_kernel
        if foregrounds.precision is None and "sky" not in config.sampler.fixed.names:
            # A plain flat prior biases the gain once for every time, and the few independent
            # samples of the EoR cannot outweigh that.
            foregrounds = replace(foregrounds, flat_as_seen=True)
    fixed = build_fixed(usable, config.sampler.fixed, len(systematics.modes), prior.bins)
    model = Model(usable, informative, foregrounds, systematics, prior, time_basis, fixed)
    record = _describe(baseline, model, config) | parts
    model = replace(model, kernel=kernel, crosstalk=crosstalk, record=record)
    return with_solver(model, config)


def _describe(baseline: Baseline, model: Model, config: Config) -> Record:
    arrays = {
        "freq_Hz": baseline.freq_Hz,
        "time_s": baseline.time_s,
        "delay_ns": baseline.delay_ns,
        "lst_rad": baseline.lst_rad,
        "time_jd": baseline.time_jd,
        "uvw_m": baseline.uvw_m,
        "vis": baseline.vis,
        "weights": baseline.weights,
        "informative": model.informative,
        "foreground_basis": model.foregrounds.basis,
        "foreground_precision": model.foregrounds.precision,
        "foreground_dominated": foreground_share(model.foregrounds) > DOMINATED_SHARE,
        "bandpower_low": model.bandpower_prior.low,
        "bandpower_high": model.bandpower_prior.high,
        "log_uniform": model.bandpower_prior.log_uniform,
    }
    facts: Facts = {
        "key": list(baseline.key),
        "pol_number": baseline.pol_number,
        "latitude_deg": baseline.latitude_deg,
        "dish_diameter_m": baseline.dish_diameter_m,
        "vis_units": baseline.vis_units,
        "pol_convention": baseline.pol_convention,
        "noise": baseline.noise,
        "noise_variance": baseline.noise_variance,
        "flagged_fraction": float(np.mean(baseline.weights == 0)),
        "time_model": config.eor.time_model,
        "independent_samples": float(model.baseline.weights.any(axis=1).sum()),
        "scheme": config.sampler.scheme,
        "held": config.sampler.fixed.names,
    }
    notices = baseline.notices
    if not model.informative.all():
        notices += (TIMES_LEFT_OUT,)
    if baseline.uvw_m is None and config.foregrounds.basis == "dpss":
        notices += (NO_LENGTH,)
    known = {name: array for name, array in arrays.items() if array is not None}
    return Record(known, facts, notices)
