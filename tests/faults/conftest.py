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
LIMIT = """\
data: {files: [sky.uvh5]}
noise: {variance: 0.001}
spectrum: {delay_edges_ns: [900, 1400, 2500]}
sampler: {chains: 1, draws: 20, burn_in: 5, seed: 7}
output: {dir: limit}
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory: two small baselines, a third that is flagged, and two configs."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(HERE / "v1/sky.uvh5", tmp_path)
    Path("run.yaml").write_text(CONFIG)
    Path("limit.yaml").write_text(LIMIT)
    return tmp_path
