"""Ranges of modes under the real sampler."""

from dataclasses import replace

import numpy as np
import pytest

from hydra_mpi.config.values import validate
from hydra_mpi.data import survey
from hydra_mpi.results.baseline.reflections import describe_reflection, fit_reflections
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model
from tests.fitting.systematics.synthetic import observe, tone


def run_chain(baseline, time_model, draws, burn_in=20, eor=None, **systematics):
    config = validate(
        {
            "eor": {"time_model": time_model, **(eor or {})},
            "systematics": systematics,
            "sampler": {"seed": 1, "burn_in": burn_in},
        }
    )
    model = build_model(baseline, config)
    chain = Chain(model, config, 0)
    kept = [draw for _ in range(burn_in + draws) if (draw := chain.advance())]
    stacked = {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
    return model.record, stacked, chain.snapshot()


@pytest.mark.parametrize("time_model", ["independent", "correlated"])
def test_overlapping_and_nearly_degenerate_ranges_recover_the_gain(time_model):
    gain = 1 + tone(0.02, 1217.3) + tone(0.005, 1300, 0.5)
    _, draws, state = run_chain(
        observe(gain, eor=0.0),
        time_model,
        40,
        modes=[[12, 0]],
        reflections=[{"antenna": 0, "delay_ns": delay} for delay in (1200, 1200.01, 1230)],
        boxes={"delay_ns": [1250, 1350], "fringe_rate_mHz": [0.4, 0.6]},
    )
    assert draws["chisq"].mean() == pytest.approx(1, abs=0.15)
    assert state["accepted"] > 0.4 * state["proposed"]
    assert np.sqrt(np.mean(abs(state["moments_gain_mean"] - gain) ** 2)) < 0.002


@pytest.mark.parametrize("time_model", ["independent", "correlated"])
def test_a_box_around_the_constant_mode_does_not_break_the_sampler(time_model):
    box = {"delay_ns": [-60, 60], "fringe_rate_mHz": [-0.1, 0.1]}
    _, draws, state = run_chain(observe(eor=0.0), time_model, 40, boxes=box)
    assert draws["chisq"].mean() == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(state["moments_gain_mean"].mean(axis=1), 1)


def own_gains(freq_Hz):
    first = 1 + 0.01 * np.exp(1j * (2e-9 * np.pi * freq_Hz * 830 + 1))
    second = 1 + 0.03 * np.exp(2e-9j * np.pi * freq_Hz * 1290)
    return first, second, (830, -1290)


def hera_sim_gains(freq_Hz):
    sigchain = pytest.importorskip("hera_sim.sigchain")
    # The file has a reflection of its own near 1100 ns, which would count as left over.
    gains = sigchain.gen_reflection_gains(
        freq_Hz / 1e9, [53, 54], amp=[0.02, 0.015], dly=[1555.0, 655.0], phs=[2.0, -0.7]
    )
    return gains[53], gains[54], (1555, -655)


@pytest.fixture(scope="module")
def hera(data_dir):
    data = {"files": data_dir / "hera/phase1-53-54.uvh5", "freq_MHz": [150.3, 167.8]}
    catalog = survey(validate({"data": data}))
    return catalog.load(catalog.keys[0])


@pytest.fixture(
    scope="module",
    params=[
        ("independent", {}),
        ("correlated", {"bin_width_ns": 400}),
    ],
    ids=str,
)
def untouched(hera, request):
    time_model, eor = request.param
    # The search models the file's own cross-talk, with or without the reflections.
    return time_model, eor, run_chain(hera, time_model, 100, eor=eor, find=True)[1]["bandpower"]


@pytest.mark.slow
@pytest.mark.parametrize("gains", [own_gains, hera_sim_gains])
def test_reflections_in_real_data_are_found_and_removed(hera, untouched, gains):
    time_model, eor, before = untouched
    first, second, delays = gains(hera.freq_Hz)
    gain = first * second.conj()
    touched = replace(hera, vis=hera.vis * gain)
    record, draws, state = run_chain(touched, time_model, 100, eor=eor, find=True)
    fits = fit_reflections(record, draws["systematics"])
    print(*map(describe_reflection, fits), sep="\n")
    assert sorted(fit["delay_ns"] for fit in fits) == pytest.approx(sorted(delays), abs=10)

    error = state["moments_gain_mean"].mean(axis=0) - gain
    ripples = first - 1, second.conj() - 1
    left = [abs(np.vdot(ripple, error) / np.vdot(ripple, ripple)) for ripple in ripples]
    bins = np.argsort(abs(hera.delay_ns - np.array(delays)[:, None]), axis=1)[:, :2].ravel()
    was = np.quantile(before[:, bins], [0.025, 0.5, 0.975], axis=0)
    now = np.quantile(draws["bandpower"][:, bins], [0.025, 0.5, 0.975], axis=0)
    print(f"left: {left}; rms {np.std(error):.2g}; band powers before and after:\n{was}\n{now}")
    assert ((now[0] < was[1]) & (was[1] < now[2])).all()
    assert max(left) < 0.2
