import shutil
from pathlib import Path

import pytest

from hydra_mpi.cli import execute

HERE = Path(__file__).parent


@pytest.fixture
def version():
    return "v1"


@pytest.fixture
def folder(version, tmp_path, monkeypatch):
    """A copy of a release's runs and their inputs, as the working directory."""
    monkeypatch.chdir(shutil.copytree(HERE / version, tmp_path / version))
    return Path.cwd()


@pytest.fixture
def command(folder, capsys):
    """Run a command line there, check its exit status, and return what it printed."""

    def run(*arguments, status=0):
        found = execute(list(map(str, arguments)))
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run
