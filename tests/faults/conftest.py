"""These tests use only the commands and the public names, so they also run against a release."""

import shutil
from pathlib import Path

import pytest

from tests.released.conftest import HERE, command  # noqa: F401

CONFIG = """\
data: {files: [sky.uvh5]}
noise: {variance: 0.001}
eor: {time_model: independent}
sampler: {chains: 2, draws: 8, burn_in: 2, seed: 7}
output: {dir: run}
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory: two small baselines, a third that is flagged, and `run.yaml`."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(HERE / "v1/sky.uvh5", tmp_path)
    Path("run.yaml").write_text(CONFIG)
    return tmp_path
