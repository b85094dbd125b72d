from dataclasses import replace

import numpy as np
import pytest

from hydra_mpi.config.values import validate
from hydra_mpi.errors import InputError
from hydra_mpi.fitting import check_model
from hydra_mpi.model.saving import load_model, save_model
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model
from hydra_mpi.simulate import SimulationSettings, make_baselines

SAMPLER = {"seed": 1, "burn_in": 0}
MODES = {"modes": [[30, 0]]}


def baseline(bandpower=1e-5, power=1e3, **flags):
    sky = SimulationSettings(
        array={"antennas": 2},
        band={"channels": 96, "spacing_kHz": 100},
        eor={"sky": "independent", "bandpower": bandpower},
        foregrounds={"sources": 20, "power": power},
        systematics={"reflections": []},
        flags=flags,
    )
    return make_baselines(sky)[0][0]


def model_of(data, sampler=(), **sections):
    sections = {"eor": {"time_model": "independent"}, **sections}
    config = validate({"sampler": SAMPLER | dict(sampler), **sections})
    check_model(data, config)
    return build_model(data, config), config


@pytest.mark.parametrize(
    ("data", "sections", "solver"),
    [
        ({}, {}, "blocks"),
        ({}, {"systematics": MODES}, "blocks"),
        ({"fraction": 0}, {}, "dense"),
        ({"power": 1e-8}, {"systematics": MODES}, "dense"),
        ({"bandpower": 1, "channels": [*range(15, 45), *range(50, 80)]}, {}, "dense"),
        ({}, {"eor": {"time_model": "independent", "bounds": [0, 1e9]}}, "dense"),
        ({}, {"sampler": {"scheme": "gibbs"}}, "dense"),
        ({}, {"sampler": {"solver": "dense"}}, "dense"),
        ({"fraction": 0}, {"sampler": {"solver": "blocks"}}, "blocks"),
    ],
)
def test_the_solver_follows_the_data_and_is_recorded(data, sections, solver):
    model, _ = model_of(baseline(**data), **sections)
    assert model.record.facts["solver"] == solver
    assert (model.blocks is not None) == (solver == "blocks")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "sections"),
    [
        ({}, {"eor": {"bin_width_ns": 20000}}),
        ({"times": [*range(1, 60)]}, {"systematics": MODES, "eor": {}}),
        ({"times": [*range(30)]}, {"systematics": MODES, "eor": {"kernel": {"width_s": 100.0}}}),
        ({"power": 1e10, "channels": [*range(25)]}, {"eor": {"bounds": [0, 1e6]}}),
        ({"fraction": 0.8}, {"foregrounds": {"prior_std": 100}}),
    ],
)
def test_blocks_fit_awkward_data(data, sections):
    chain = Chain(*model_of(baseline(**data), {"solver": "blocks"}, **sections), 0)
    assert 0.6 < np.mean([chain.advance()["chisq"] for _ in range(10)]) < 1.5


def test_a_solver_that_cannot_serve_is_refused():
    with pytest.raises(InputError, match=r"cannot serve sampler\.fixed"):
        model_of(baseline(), {"solver": "blocks", "fixed": {"bandpower": True}})


def test_flagged_channels_join_the_block_only_under_a_bright_eor():
    faint, bright = (
        model_of(baseline(level, channels=[7, 40]), {"solver": "blocks"})[0] for level in (1e-5, 1)
    )
    assert not faint.blocks.channels.size
    assert all({7, 40} <= set(row) for row in bright.blocks.channels)


def test_a_stored_model_keeps_its_solver_whatever_the_rule_says_now():
    model, config = model_of(baseline(), systematics=MODES)
    for stored in (model, replace(model, blocks=None)):
        chain = Chain(stored, config, 0)
        resumed = Chain(load_model(save_model(stored)), config, 0, chain.snapshot())
        np.testing.assert_equal(resumed.advance(), chain.advance())
