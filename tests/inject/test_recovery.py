"""What is added, and what is recovered of it."""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from hydra_mpi import open_spectrum
from hydra_mpi.array.reduce.member import whiten
from hydra_mpi.cli import execute
from hydra_mpi.commands.inject import sky
from hydra_mpi.commands.inject.recovery import thermal_error, with_recovery
from hydra_mpi.commands.inject.trials import plan_trials
from hydra_mpi.data import Catalog
from hydra_mpi.results.spectrum.injection import injection_of
from hydra_mpi.simulate import SimulationSettings, simulate
from hydra_mpi.simulate.eor import flat_sky
from hydra_mpi.workflow.spectrum import reduction

EDGES_NS = [800, 1225, 1650, 2075, 2500]


def observe(folder, **sections):
    """Five dishes that see foregrounds and noise."""
    settings = {
        "array": {"antennas": 5},
        "band": {"channels": 32},
        "times": {"count": 24, "step_s": 60},
        "eor": {"sky": "independent", "bandpower": 0},
        "foregrounds": {"sources": 300, "power": 1.0},
        "systematics": {"reflections": []},
    }
    simulate(SimulationSettings.model_validate(settings | sections), folder / "sky.uvh5")
    return folder / "sky.uvh5"


def analyse(data, *overrides):
    folder = str(data.parent / "limit")
    options = [f"spectrum.delay_edges_ns={EDGES_NS}", "sampler={chains: 2, draws: 400}", *overrides]
    assert execute(["spectrum", str(data), "-o", folder, *(f"--set={o}" for o in options)]) == 0
    return open_spectrum(folder)


def inject(spectrum, skies=3):
    assert execute(["inject", str(spectrum.path.parent), "--levels=30", f"--skies={skies}"]) == 0
    found = open_spectrum(spectrum.path)
    injection = injection_of(found)
    print("Recovered", injection.recovered[-1], "±", injection.error[-1])
    return found, injection.recovered[-1, -1], injection.error[-1, -1]


@contextmanager
def watching():
    """Yield for each pair its own data, what was last added, and at what amplitudes."""
    read, load = {}, Catalog.load

    def watched(catalog, key, *arguments, **options):
        baseline = load(catalog, key, *arguments, **options)
        if catalog.added and not catalog.subtracted and key.ant1 != key.ant2:
            plain = load(replace(catalog, added=None), key, noise=False)
            pair = min(key[:2]), max(key[:2])
            read[pair] = plain, baseline.vis - plain.vis, catalog.added.views[pair].amplitudes
        return baseline

    with patch.object(Catalog, "load", watched):
        yield read


def test_the_stored_sky_is_the_simulated_one_at_any_time(tmp_path, monkeypatch):
    monkeypatch.setattr(sky, "CHUNK", 1)
    vectors_m, freq_Hz = np.array([[3.0, 1, 0], [-4, 8, 0]]), np.array([150e6, 151e6])
    model = sky.SkyModel(vectors_m, freq_Hz, -30.0, 4.0, "airy")
    for chunk in model.missing(tmp_path):
        model.write(tmp_path, (1, 2), chunk)
    lst_rad, rng = np.array([0.123, 4.56, 7.1]), np.random.default_rng((1, 2))
    direct = flat_sky(vectors_m, lst_rad, freq_Hz, rng, latitude_deg=-30, dish_diameter_m=4)
    stored = [sky.read_sky(tmp_path, place, lst_rad) for place in range(2)]
    np.testing.assert_allclose(stored, direct, atol=1e-5)


@pytest.fixture(scope="module")
def spectrum(tmp_path_factory):
    return analyse(observe(tmp_path_factory.mktemp("array")))


def invented(spectrum, shares, scatter, rng):
    """Return it with trials that keep these shares, under a far larger product with the data."""
    estimates, bins = {}, len(spectrum.estimate)
    offset = 0.5 * scatter * rng.standard_normal(bins)
    for trial in plan_trials("1,10,100", 3)[::2]:
        power = trial.level * thermal_error(spectrum)
        mean = spectrum.estimate + power * (shares + offset + scatter * rng.standard_normal(bins))
        cross = 5 * power * rng.standard_normal(bins)
        estimates |= {trial: mean + cross, trial._replace(sign=-1): mean - cross}
    return with_recovery(spectrum, estimates)


@pytest.mark.slow
def test_only_a_significant_loss_of_over_five_per_cent_is_a_veto(spectrum):
    rng = np.random.default_rng(0)
    assert spectrum.quotable.all()
    found = invented(spectrum, np.array([1, 0.97, 0.9, 1.2]), 0.003, rng)
    np.testing.assert_allclose(found.recovered, [1, 0.97, 0.9, 1.2], atol=0.01)
    assert found.quotable.tolist() == [True, True, False, True]
    assert invented(found, 1, 0.003, rng).quotable.all()
    assert not invented(spectrum, 0.7, 0.05, rng).quotable.any()

    lossless = [invented(spectrum, 1, 0.2, rng) for _ in range(300)]
    scores = [(each.recovered - 1) / each.recovered_error for each in lossless]
    assert 0.75 < np.std(scores) < 1.1
    assert np.mean([not each.quotable.all() for each in lossless]) < 0.04


@pytest.mark.slow
def test_gains_and_corrected_losses_are_not_taken_for_losses(tmp_path):
    antennas = [{"antenna": 0, "phase_rad": 1.5}, {"antenna": 2, "amplitude": 0.4, "phase_rad": -1}]
    data = observe(
        tmp_path, gains={"antennas": antennas}, flags={"fraction": 0}, noise={"variance": 1e-5}
    )
    spectrum = analyse(data, "data.averaged_s=400")
    assert spectrum.signal_losses["gains"].min() > 0.2
    with watching() as read:
        found, mean, error = inject(spectrum, skies=2)
    assert abs(mean - 1) < 3 * error
    assert found.quotable.tolist() == spectrum.quotable.tolist()

    for group in spectrum.groups:
        # The members of a group see the added sky through the same gains as their foregrounds.
        ratios = []
        for member in group.members:
            baseline, added, _ = read[member.key[:2]]
            ratio = np.vdot(baseline.vis[:, 5], added[:, 5]) / np.vdot(*[baseline.vis[:, 5]] * 2)
            ratios.append(ratio if baseline.uvw_m @ group.vector_m > 0 else ratio.conjugate())
        np.testing.assert_allclose(ratios, ratios[0], rtol=0.1)
        (amplitude,) = read[group.members[0].key[:2]][2].values()
        rate_Hz = 7.292e-5 * np.cos(np.radians(30.72)) * group.vector_m[0] * 153e6 / 3e8
        assert abs(amplitude) ** 2 == pytest.approx(np.sinc(400 * rate_Hz) ** 2, abs=0.06)


@pytest.mark.slow
def test_a_weight_that_is_fitted_to_the_data_shows_its_loss(tmp_path):
    reduce = reduction.reduce_member

    def weighted_by_its_own_residual(baseline, group, config, *rest):
        residual = whiten(baseline, group, config)[1]
        weights = baseline.weights / (1 + np.abs(residual) ** 2)
        return reduce(replace(baseline, weights=weights), group, config, *rest)

    data = observe(tmp_path)
    with patch.object(reduction, "reduce_member", weighted_by_its_own_residual):
        found, mean, error = inject(analyse(data))
    assert mean + 3 * error < 0.8
    (finding,) = (one for one in found.findings if one.kind == "injected_loss")
    assert finding.values["bins"] == [0, 1, 2, 3] and not found.quotable.any()


@pytest.mark.slow
def test_the_coupling_fit_reads_the_sky_on_every_baseline(tmp_path):
    data = observe(tmp_path, array={"antennas": 4}, autos={"level_Jy": 100})
    spectrum = analyse(data, "data.baselines=[[0, 1]]", "systematics.coupling={tail_ns: 200}")
    with watching() as read:
        found = inject(spectrum, skies=2)[0]
    powers = [np.mean(np.abs(added) ** 2) for _, added, _ in read.values()]
    assert len(powers) == 6
    np.testing.assert_allclose(powers, 30 * thermal_error(spectrum), rtol=0.5)
    assert np.all(np.abs(found.recovered - 1) < 3 * found.recovered_error)
