"""A key that a later version adds sets a stored result apart only when it is used."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
from pydantic import create_model

from hydra_mpi.config import Config
from hydra_mpi.config.base import Section
from hydra_mpi.config.recorded import is_original, recorded
from hydra_mpi.config.sky import EorSettings
from hydra_mpi.config.systematics import Reflection, SystematicsSettings
from hydra_mpi.errors import InputError
from hydra_mpi.outputs import losses
from hydra_mpi.workflow.resume import contents
from hydra_mpi.workflow.spectrum.origin import Origin, check_origin, settings_of

HERE = Path(__file__).parent
GIVEN = {"systematics": {"reflections": [{"delay_ns": 1000}]}}


def extended(base, **fields):
    return create_model(base.__name__, __base__=base, **fields)


Extra = extended(Section, size=(int, 1))
Kernel = extended(type(EorSettings().kernel), new=(int, 0))
Eor = extended(EorSettings, kernel=(Kernel, Kernel()), new=(int | None, 3))
Entry = extended(Reflection, new=(int, 0))
Systematics = extended(SystematicsSettings, reflections=(list[Entry], []), new=(Extra | None, None))
#: With a new section, and new keys in a section, a subsection and a list's entries.
Later = extended(
    Config, eor=(Eor, Eor()), systematics=(Systematics, Systematics()), new=(Extra, Extra())
)
USES = {
    "new.size": GIVEN | {"new": {"size": 2}},
    "eor.new": GIVEN | {"eor": {"new": None}},
    "eor.kernel": GIVEN | {"eor": {"kernel": {"new": 1}}},
    "systematics.new": {"systematics": GIVEN["systematics"] | {"new": {}}},
    "systematics.reflections": {"systematics": {"reflections": [{"delay_ns": 1000, "new": 1}]}},
}


def origin(config):
    return Origin(json.loads(json.dumps(settings_of(config, []))), {}, {}, [])


def test_the_original_keys_are_the_releases():
    keys = json.loads((HERE / "v2/surface.json").read_text())["config"]
    assert all(map(is_original, keys)) and not is_original("systematics.reflections.new")


def test_todays_defaults_are_recorded_as_the_release_did():
    (path,) = (HERE / "v2-spectra/half").glob("*/origin.json")
    stored = Origin(**json.loads(json.loads(path.read_text())["origin"]))
    check_origin(path, stored, replace(stored, settings=origin(Config()).settings), False)
    assert recorded(Config())["eor"]["kernel"] == EorSettings().kernel.model_dump(
        include={"width_s", "fringe_rate_mHz", "segment_widths"}
    )


def test_later_keys_at_their_defaults_change_nothing():
    before, after = Config(**GIVEN), Later(**GIVEN)
    assert before.model_dump()["systematics"] != after.model_dump()["systematics"]
    check_origin(Path("spectrum.h5"), origin(before), origin(after), False)
    assert losses(contents(before, [], {}), contents(after, [], {})) == []


@pytest.mark.parametrize("name", USES)
def test_a_later_key_that_is_used_makes_another_spectrum(name):
    plain, used = origin(Config(**GIVEN)), origin(Later(**USES[name]))
    for old, new in (plain, used), (used, plain):
        with pytest.raises(InputError, match=f"it differs in .*{name}"):
            check_origin(Path("spectrum.h5"), old, new, False)
