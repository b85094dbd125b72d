"""Every public function and method says what it does, and explains each of its arguments."""

import inspect
import re

import pytest

import hydra_mpi
from hydra_mpi import plots
from hydra_mpi.results import Posterior, Run, Spectrum

PUBLIC = {
    f"{owner.__name__}.{name}": function
    for owner in (hydra_mpi, plots, Posterior, Run, Spectrum)
    for name in getattr(owner, "__all__", dir(owner))
    if inspect.isfunction(function := getattr(owner, name)) and not name.startswith("_")
    if function.__module__.startswith("hydra_mpi")
}


def unexplained(function):
    """An argument has an entry under `Args:`, or else its name stands in a sentence."""
    text = inspect.getdoc(function) or ""
    entries = re.findall(r"^    ([\w, ]+): \S", text.partition("Args:\n")[2], re.MULTILINE)
    named = {name for entry in entries for name in entry.split(", ")}
    if "Args:" not in text:
        named = set(re.findall(r"`(\w+)`", text))
    return set(inspect.signature(function).parameters) - named - {"self"}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_explained(name):
    assert inspect.getdoc(PUBLIC[name]) and unexplained(PUBLIC[name]) == set()


def test_the_public_functions_are_found_and_a_gap_is_seen():
    def partly(first, second):
        """Do it with `second`.

        Args:
            first: The first.
        """

    assert unexplained(partly) == {"second"}
    assert {"hydra_mpi.sample", "hydra_mpi.plots.corner", "Spectrum.quantile"} <= PUBLIC.keys()
