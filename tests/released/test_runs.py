"""Runs that earlier releases stored open whole, and go on. `make.py` wrote them."""

import json
from pathlib import Path

import pytest

from tests.released.describe import describe, differences

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["finished", "failed"])
def test_a_posterior_opens_with_the_values_that_its_release_gave(name):
    expected = json.loads((HERE / "v1" / f"{name}.json").read_text())
    assert differences(expected["run"], describe(HERE / "v1" / name)) == []
