"""The docs list every key, and no key that does not exist."""

import re
from pathlib import Path

import yaml

from hydra_mpi.compat.hydra_pspec.arguments import Arguments
from hydra_mpi.config import Config
from hydra_mpi.config.messages import all_keys
from hydra_mpi.config.text import parse_yaml
from hydra_mpi.config.values import validate

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "config.md").read_text()
ROWS = dict(re.findall(r"^\| `([\w.]+)` \|([^|]*)\|", PAGE, re.MULTILINE))


def test_the_tables_hold_exactly_the_keys():
    keys = all_keys(Config)
    # A baseline's own reflections and boxes have the keys of the common ones.
    own = re.compile(r"systematics\.baselines\.\w+\.")
    leaves = {
        key for key in keys if not own.match(key) and not any(k.startswith(f"{key}.") for k in keys)
    }
    assert leaves <= ROWS.keys() <= set(keys)


def test_the_stated_defaults_are_true():
    stated = {
        key: cell.strip(" `") for key, cell in ROWS.items() if re.fullmatch(r" `[^`]+` ", cell)
    }
    assert len(stated) > 20
    for key, text in stated.items():
        value = Config()
        for name in key.split("."):
            value = getattr(value, name)
        assert value == parse_yaml(text, key), key


def test_the_examples_are_valid():
    examples = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
    assert examples
    for example in examples:
        assert validate(yaml.safe_load(example)) != Config()


def test_every_key_of_hydra_pspec_is_explained():
    page = (DOCS / "hydra-pspec.md").read_text()
    assert [key for key in Arguments.model_fields if f"`{key}`" not in page] == []
