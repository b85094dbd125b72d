"""A scan proposes the cheapest model that works."""

from dataclasses import replace

import numpy as np
import pytest
import yaml

from benchmarks.redundant import Survey
from hydra_mpi.cli import execute
from hydra_mpi.fitting.foregrounds import build_foregrounds
from hydra_mpi.search.coupling import find_copy
from hydra_mpi.search.economy import is_cheaper_to_weigh, price_of
from hydra_mpi.simulate import SimulationSettings, simulate
from tests.array.coupled import with_copies
from tests.array.pipeline import configure, spectrum_of

LONG = Survey(antennas=[(0, 0), (14.6, 0), (29.2, 0)], nights=1, times=48, step_s=150, channels=64)
SHORT = replace(LONG, times=10, step_s=20, channels=32, flagged=0)
CONFIG = configure()


def basis(baseline):
    return build_foregrounds(baseline, CONFIG.foregrounds).basis


def test_a_copy_is_told_from_a_bright_sky_and_from_cables():
    members = LONG.observe(100.0, 0)[:1]
    found = {
        name: find_copy(member.baseline, basis(member.baseline))
        for name, (member,) in {
            "sky": with_copies(members, 0, (0, 1)),
            "cable": with_copies(members, 1000, (1500, 1800)),
            "coupling": with_copies(members, 1000, (-550, 550)),
        }.items()
    }
    assert found["sky"] is None and found["cable"] is None
    assert found["coupling"].tail_ns == pytest.approx(500, abs=160)


def test_templates_are_spared_only_on_a_short_track_whose_flags_spread_nothing():
    def weighed(survey, amplitude):
        members = with_copies(survey.observe(0.0, 0), amplitude, (1500, 1800))
        return is_cheaper_to_weigh(price_of(m.baseline, basis(m.baseline), CONFIG) for m in members)

    assert weighed(SHORT, 30) and weighed(replace(SHORT, flagged=0.05), 0.3)
    assert not weighed(replace(SHORT, flagged=0.05), 30)
    assert not weighed(replace(SHORT, step_s=600), 30)


def test_the_cost_that_is_reported_is_the_rise_of_the_thermal_error():
    members, listed = SHORT.observe(0.0, 0), {"crosstalk": [{"delay_ns": [1900, 2500]}]}
    plain, fitted, weighed = (
        spectrum_of(members, systematics=each, sampler={"chains": 1, "draws": 8})
        for each in ({}, listed, listed | {"weigh_crosstalk": True})
    )
    rise = fitted.noise_bandpower / plain.noise_bandpower
    assert rise.max() > 1.3 and fitted.costs.keys() == {"crosstalk"}
    np.testing.assert_allclose(fitted.costs["crosstalk"], rise, rtol=0.15)
    assert plain.costs == weighed.costs == {}
    np.testing.assert_allclose(weighed.estimate, plain.estimate)


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [0.0, 0.01])
def test_coupling_is_named_in_one_line(tmp_path, capsys, amplitude):
    settings = {
        "array": {"antennas": [[14.6 * place, 0] for place in range(4)]},
        "band": {"start_MHz": 150, "channels": 64, "spacing_kHz": 195},
        "times": {"count": 48, "step_s": 100},
        "foregrounds": {"power": 100},
        "autos": {"level_Jy": 1e4, "variation": 0.2},
        "noise": {"variance": 0.09},
        "systematics": {"reflections": [{"antenna": 1, "delay_ns": 1800, "amplitude": 3e-3}]},
        "coupling": {"amplitude": amplitude, "tail_ns": 400},
        "flags": {"fraction": 0.02, "channels": [40]},
    }
    simulate(SimulationSettings.model_validate(settings), tmp_path / "a.uvh5")
    assert execute(["scan", str(tmp_path / "a.uvh5"), "-o", str(tmp_path), "--maps", "0"]) == 0
    proposed = yaml.safe_load((tmp_path / "systematics.yaml").read_text())["systematics"]
    assert capsys.readouterr().out.count("The antennas are coupled") == bool(amplitude)
    (reflection,) = proposed.pop("reflections")
    assert (reflection["antenna"], reflection["delay_ns"]) == (1, pytest.approx(1800, abs=20))
    if amplitude:
        assert 350 <= proposed.pop("coupling").get("tail_ns", 450) <= 550
    assert not proposed
