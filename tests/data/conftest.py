from itertools import count

import pytest

from tests.data import forms


@pytest.fixture
def data():
    """The clean data set, as a `UVData` that a test may change."""
    return forms.clean()


@pytest.fixture
def save(tmp_path):
    """Write a `UVData` to a new UVH5 file, and return its path."""
    numbers = count()
    return lambda data, name=None: forms.save(data, tmp_path / (name or f"{next(numbers)}.uvh5"))


@pytest.fixture(scope="session")
def clean_file(tmp_path_factory):
    return forms.save(forms.clean(), tmp_path_factory.mktemp("clean") / "clean.uvh5")


@pytest.fixture(scope="session")
def expected(clean_file):
    """Every cross-correlation of the clean file, at the default settings."""
    return forms.load_all(clean_file)
