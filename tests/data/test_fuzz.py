"""A damaged UVH5 file is read, or refused by name: never a traceback, a crash or a hang."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("seeds", [(0, 60), pytest.param((60, 700), marks=pytest.mark.slow)])
def test_damaged_headers(tmp_path, seeds):
    command = [sys.executable, "-m", "tests.data.fuzz", str(tmp_path), *map(str, seeds)]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=1200)
    lines = done.stdout.splitlines()
    assert (done.returncode, done.stderr) == (0, ""), lines[-1:]
    assert [line for line in lines if "FAULT" in line] == []
    assert len(lines) == len(range(*seeds))
    assert {line.split()[1] for line in lines} >= {"read", "refused"}
