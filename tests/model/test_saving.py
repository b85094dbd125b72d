from dataclasses import dataclass, replace

import pytest

from hydra_mpi.config.values import validate
from hydra_mpi.fitting.rebuild import rebuild_model
from hydra_mpi.model import saving
from hydra_mpi.model.saving import SavedModel, differences, load_model, save_model
from hydra_mpi.sampler import Chain
from hydra_mpi.store.blobs import pack, unpack
from tests.fitting.kernel.test_build import REFLECTION, built, observed

SECTIONS = [
    {},
    {"eor": {"time_model": "independent"}, "foregrounds": {"prior_std": 100}},
    {"eor": {"kernel": {"segment_widths": 1}}, "sampler": {"fixed": {"bandpower": 0.1}}},
]


def configured(sections):
    return validate({"systematics": {"reflections": [REFLECTION]}} | sections).seeded(1)


def through_bytes(model):
    saved = save_model(model)
    tree, arrays = unpack(pack(saved.tree, saved.arrays))
    return load_model(SavedModel(model.record, tree, arrays))


@pytest.mark.parametrize("sections", SECTIONS)
def test_a_loaded_model_is_the_same_and_gives_the_same_draws(sections):
    model = built(observed(10, times=12), **sections)
    loaded = through_bytes(model)
    assert list(differences(model, loaded)) == []
    config = configured(sections).changed("sampler", burn_in=0)
    first, second = (Chain(one, config, 0).advance() for one in (model, loaded))
    assert list(differences(first, second)) == []


def test_what_the_record_holds_is_not_stored_twice():
    model = built(observed(10))
    assert {path.split("/")[1] for path, a in save_model(model).arrays.items() if a.size} <= {
        "time_basis",
        "kernel",
        "blocks",
    }


def test_a_difference_is_named():
    model = built(observed(10))
    wider = replace(model.kernel, width_s=model.kernel.width_s * (1 + 1e-9))
    prior = replace(model.bandpower_prior, high=2 * model.bandpower_prior.high)
    other = replace(model, kernel=wider, bandpower_prior=prior)
    assert [line.split()[0] for line in differences(model, other)] == [
        "model.bandpower_prior.high",
        "model.kernel.width_s",
    ]
    assert len(list(differences(model, other, tolerance=1e-6))) == 1


@dataclass(frozen=True)
class Later:
    sizes: tuple[int, ...]
    path: str = "dense"


def test_a_field_that_was_not_stored_takes_its_default():
    assert saving._load(Later, {"sizes": [1, 2]}, {}) == Later((1, 2))


@pytest.mark.parametrize(("beam", "sections"), [*(("gaussian", s) for s in SECTIONS), ("airy", {})])
def test_a_model_is_rebuilt_from_its_record_alone(beam, sections):
    baseline = observed(1000 if beam == "airy" else 0, beam=beam)
    model = built(baseline, **sections)
    assert bool(model.kernel and model.kernel.sidelobes) == (beam == "airy")
    measured_anew = replace(baseline, weights=1.1 * baseline.weights)
    rebuilt, changes = rebuild_model(measured_anew, configured(sections), model.record)
    assert changes == []
    # Format version 1, which stored no model, had only the dense solver.
    assert list(differences(replace(model, blocks=None), rebuilt, tolerance=1e-9)) == []


def test_a_rebuilt_model_that_belies_the_stored_facts_says_how():
    model = built(observed(10))
    config = configured({"eor": {"kernel": {"segment_widths": 1}}})
    changes = rebuild_model(observed(10), config, model.record)[1]
    assert any(change.startswith("kernel.segments was 1 and is now") for change in changes)
