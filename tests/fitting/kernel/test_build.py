"""Where the kernel comes from, and its warnings, on skies that are made without it."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize

from hydra_mpi.config.values import validate
from hydra_mpi.data import survey
from hydra_mpi.fitting.kernel import choice
from hydra_mpi.fitting.kernel.build import (
    FEW_SAMPLES,
    NO_KERNEL,
    TOO_SHORT,
    TOO_WIDE,
    WRONG_RATE,
    estimate_ranks,
)
from hydra_mpi.fitting.kernel.fit import KernelLikelihood
from hydra_mpi.fitting.kernel.residual import clean_residual
from hydra_mpi.model.kernel import Kernel
from hydra_mpi.numerics import to_delay
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model
from hydra_mpi.simulate import SimulationSettings, make_baselines

REFLECTION = {"antenna": 1, "delay_ns": 1230.0}
FIT = {"width_s": "fit", "fringe_rate_mHz": "fit"}


@cache
def observed(snr, vector_m=(15, 0), beam="gaussian", times=40, seed=0, flagged=0.05):
    """Foregrounds a million times the noise, a reflection between the bins, and moving flags."""
    settings = SimulationSettings(
        seed=seed,
        array={"antennas": [(0, 0), vector_m], "beam": beam},
        band={"channels": 40},
        times={"count": times, "step_s": 100},
        eor={"bandpower": snr * 1e-3},
        foregrounds={"sources": 300},
        flags={"fraction": flagged},
    )
    return make_baselines(settings)[0][0]


def built(baseline, kernel=None, **sections):
    sections = {
        "systematics": {"reflections": [REFLECTION]},
        "eor": {"kernel": kernel or {}},
    } | sections
    return build_model(baseline, validate(sections))


def kinds(model):
    return {notice.kind for notice in model.record.notices}


def facts(model):
    return model.record.facts["kernel"]


def test_the_kernel_comes_from_the_files_dish_or_the_beam_setting():
    dish = built(observed(0))
    assert (facts(dish)["source"], facts(dish)["fringe_rate_source"]) == ("beam", "baseline")
    assert json.loads(json.dumps(dish.record.facts))["kernel"] == facts(dish)
    fwhm_deg = np.degrees(1.03 * 299.792458 / 153.9 / 14)
    same = built(observed(0), beam={"type": "gaussian", "fwhm_deg": fwhm_deg})
    assert facts(same)["width_s"] == pytest.approx(facts(dish)["width_s"])
    assert (
        facts(built(observed(0), beam={"diameter_m": 7}))["width_s"] > 1.7 * facts(dish)["width_s"]
    )


def test_a_given_kernel_needs_no_geometry():
    bare = replace(observed(0), latitude_deg=None, dish_diameter_m=None)
    model = built(bare, {"width_s": 1300, "fringe_rate_mHz": -0.5})
    assert (
        facts(model).items()
        >= {"width_s": 1300, "fringe_rate_mHz": -0.5, "source": "given"}.items()
    )
    assert [notice.kind for notice in model.record.notices] == [FEW_SAMPLES.kind]


@pytest.mark.parametrize("vector_m", [(15, 0), (-60, 40)])
def test_the_fit_finds_the_beams_kernel(vector_m):
    baseline = observed(10, vector_m)
    expected, fitted = facts(built(baseline)), facts(built(baseline, FIT))
    assert (fitted["source"], fitted["fringe_rate_source"]) == ("fit", "fit")
    assert fitted["width_s"] == pytest.approx(expected["width_s"], rel=0.1)
    assert fitted["fringe_rate_mHz"] == pytest.approx(expected["fringe_rate_mHz"], abs=0.04)
    assert fitted == facts(built(baseline, FIT))


def test_the_fit_passes_over_bright_delays_that_the_model_lacks():
    baseline = observed(10)
    steady = 3 * np.exp(2j * np.pi * np.arange(40) * 15 / 40) * (baseline.weights > 0)
    fitted = facts(built(replace(baseline, vis=baseline.vis + steady), FIT))
    assert fitted["fringe_rate_mHz"] == pytest.approx(-0.48, abs=0.06)


def test_the_likelihood_matches_a_dense_gaussian():
    model = built(observed(10))
    residual = clean_residual(model.baseline, model.foregrounds, model.systematics)
    residual = replace(residual, stretch=np.ones(40))
    x = to_delay(residual.values)[:, residual.clean]
    lags_s = residual.time_s[:, None] - residual.time_s
    signal = np.exp(-((lags_s / 900) ** 2) / 2 - 2j * np.pi * 4e-4 * lags_s)

    def cost(ln_levels, present=1):
        level, floor = np.exp(ln_levels)
        matrix = present * level * signal + floor * np.diag(1 / residual.weights)
        return (
            x.shape[1] * np.linalg.slogdet(matrix)[1] + np.vdot(x, np.linalg.solve(matrix, x)).real
        )

    expected = minimize(cost, [-5, 0], args=0).fun - minimize(cost, [-5, 0]).fun
    assert KernelLikelihood(residual)(Kernel(900, -4e-4)) == pytest.approx(expected, abs=0.05)


def test_with_no_diameter_the_width_is_fitted_and_a_notice_says_so():
    model = built(replace(observed(10), dish_diameter_m=None))
    assert facts(model)["source"] == "fit"
    assert facts(model)["width_s"] == pytest.approx(facts(built(observed(10)))["width_s"], rel=0.1)
    assert choice.NO_BEAM in model.record.notices


@pytest.mark.parametrize("snr", [0, 0.03])
def test_with_no_diameter_and_a_faint_eor_the_width_errs_to_the_short_side(snr):
    model, expected = (
        built(replace(observed(snr), dish_diameter_m=None)),
        facts(built(observed(snr))),
    )
    assert facts(model)["source"] == "shortest"
    assert 0.7 < facts(model)["width_s"] / expected["width_s"] < 1
    assert facts(model)["fringe_rate_mHz"] == expected["fringe_rate_mHz"]
    assert choice.LOOSE_WIDTH in model.record.notices


def test_a_fit_with_nothing_to_fit_keeps_the_beams_kernel():
    model = built(observed(0), FIT)
    assert facts(model) == facts(built(observed(0)))
    assert choice.UNFITTED in model.record.notices


def test_with_no_geometry_the_kernel_is_fitted_or_the_times_are_independent():
    bright, empty = (built(replace(observed(snr), latitude_deg=None)) for snr in (10, 0))
    assert facts(bright)["fringe_rate_mHz"] == pytest.approx(-0.48, abs=0.04)
    assert choice.NO_GEOMETRY in bright.record.notices
    assert empty.time_basis is None
    assert empty.record.facts["time_model"] == "independent"
    assert empty.record.notices == (NO_KERNEL,)


def test_a_dish_has_sidelobes_for_a_bright_eor_unless_the_data_rule_them_out():
    def sidelobes(baseline, **sections):
        return facts(built(baseline, **sections))["sidelobes"]

    assert sidelobes(bright := observed(1e4, (0, 70), "airy"))
    assert not sidelobes(bright, beam={"type": "gaussian", "fwhm_deg": 8.2})
    assert not sidelobes(observed(0.1, beam="airy"))
    # Flags scatter more of the signal than sidelobes hold, so only clean data can rule them out.
    assert not sidelobes(observed(1e4, (0, 70), flagged=0))


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_sign_or_width_is_warned_of_below_the_noise_and_the_right_kernel_is_not(seed):
    baseline = observed(0.1, beam="airy", seed=seed)
    right = built(baseline)
    assert not {WRONG_RATE.kind, TOO_WIDE.kind, TOO_SHORT.kind} & kinds(right)
    flipped = {"fringe_rate_mHz": -facts(right)["fringe_rate_mHz"]}
    assert WRONG_RATE.kind in kinds(built(baseline, flipped))
    conjugated = replace(baseline, vis=baseline.vis.conj(), dish_diameter_m=None)
    assert WRONG_RATE.kind in kinds(built(conjugated))


def test_a_width_far_too_long_is_warned_of():
    assert TOO_WIDE.kind in kinds(built(observed(10), {"width_s": 3000}))
    assert TOO_WIDE.kind not in kinds(built(observed(10)))
    assert TOO_WIDE.kind in kinds(built(observed(0.1, beam="airy"), {"width_s": 30_000}))


@pytest.mark.parametrize("width_s", [1, 400])
def test_a_width_far_too_short_is_warned_of(width_s):
    assert TOO_SHORT.kind in kinds(built(observed(10), {"width_s": width_s}))
    assert TOO_SHORT.kind not in kinds(built(observed(10)))


def test_a_rate_in_the_wrong_unit_is_warned_of():
    model = built(observed(0), {"fringe_rate_mHz": -480})
    assert WRONG_RATE.kind in kinds(model)
    assert facts(model)["data_drift_mHz"] == pytest.approx(
        facts(built(observed(0)))["data_drift_mHz"], rel=0.01
    )


def test_noise_alone_has_no_drift():
    baseline = observed(0)
    noise = 0.02 * np.random.default_rng(0).normal(size=(40, 40, 2)) @ [1, 1j]
    model = built(replace(baseline, vis=noise * (baseline.weights > 0)), {"fringe_rate_mHz": 3.0})
    assert facts(model)["data_drift_mHz"] is None
    assert WRONG_RATE.kind not in kinds(model)


def test_a_long_span_has_segments_and_enough_samples():
    baseline = observed(0, times=130)
    model = built(baseline)
    assert model.record.facts["independent_samples"] > 5
    assert model.record.notices == ()
    ranks = [segment.vectors.shape[1] for segment in model.time_basis.segments]
    assert len(ranks) == 3
    assert estimate_ranks(baseline, validate({})) == pytest.approx(ranks, abs=2)


def select(baseline, times, **changes):
    picked = {name: getattr(baseline, name)[times] for name in ("time_s", "vis", "weights")}
    return replace(baseline, **picked, **changes)


@pytest.mark.parametrize("missing", [{}, {"dish_diameter_m": None}, {"latitude_deg": None}])
@pytest.mark.parametrize("times", [[0], [0, 1], [0, 1, 2, 60, 120, 121]])
def test_few_times_and_gaps_can_be_sampled(times, missing):
    baseline = select(observed(0, times=130), times, **missing)
    config = validate(
        {"systematics": {"reflections": [REFLECTION]}, "sampler": {"seed": 0, "burn_in": 5}}
    )
    assert min(estimate_ranks(baseline, config)) >= 1
    model = build_model(baseline, config)
    chain = Chain(model, config, 0)
    draws = [chain.advance() for _ in range(10)]
    assert 0.4 < draws[-1]["chisq"] < 2
    if len(times) == 1:
        assert model.record.facts["independent_samples"] == 1
        assert FEW_SAMPLES.kind in [notice.kind for notice in model.record.notices]


@pytest.mark.parametrize(
    ("name", "selection", "modes", "drift_mHz"),
    [
        ("paper/case2.uvh5", {}, [[n, 0] for n in range(10, 14)], -0.14),
        ("hera/phase1-53-54.uvh5", {"freq_MHz": [150.3, 167.8]}, [], -0.43),
    ],
)
def test_public_data_pass_the_drift_check_and_fail_it_conjugated(
    data_dir, name, selection, modes, drift_mHz
):
    config = validate(
        {"data": {"files": [data_dir / name], **selection}, "systematics": {"modes": modes}}
    )
    catalog = survey(config)
    baseline = catalog.load(catalog.keys[0])
    model = build_model(baseline, config)
    assert facts(model)["data_drift_mHz"] == pytest.approx(drift_mHz, abs=0.015)
    assert not {WRONG_RATE.kind, TOO_WIDE.kind, TOO_SHORT.kind} & kinds(model)
    conjugated = build_model(replace(baseline, vis=baseline.vis.conj()), config)
    assert WRONG_RATE.kind in kinds(conjugated)


def test_the_rank_follows_the_power_in_the_data_and_not_a_far_bound():
    def rank(snr, high):
        return facts(built(observed(snr), eor={"bounds": [1e-9, high]}))["rank"]

    assert rank(0, 1e-3) < rank(0, 10.0) == rank(0, 1e12) < rank(1e4, 1e12)
