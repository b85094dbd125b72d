"""No command replaces a result with one that is different or smaller, unless it is asked to."""

import json
import os
import re
import shutil
from hashlib import sha256
from pathlib import Path
from unittest.mock import Mock

import h5py
import pytest

import hydra_mpi
from hydra_mpi import open_run
from hydra_mpi.cli import execute
from tests.released.conftest import HERE

POSTERIOR = Path("run/posterior.h5")
RUN, SPECTRUM = ("run", "run.yaml"), ("spectrum", "limit.yaml")


def scale_data(path, factor):
    with h5py.File(path, "r+") as file:
        file["Data/visdata"][...] *= factor


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def status_of(command, run="run"):
    return json.loads(command("status", run, "--json"))


@pytest.mark.parametrize("lost", [["launches"], ["launches/0001"], ["launches", "run.json"]])
def test_another_run_is_refused_whatever_else_the_folder_has_lost(command, lost):
    command(*RUN)
    scale_data(shutil.copy("sky.uvh5", "other.uvh5"), 2)
    for path in (Path("run", name) for name in lost):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    before = files_in("run")
    for change in (
        "data.files=other.uvh5",
        "data.baselines=[0,1]",
        "sampler.draws=4",
        "sampler.seed=1",
    ):
        assert command(*RUN, "--set", change, status=2).count("\n") == 1
    assert files_in("run") == before


def test_a_posterior_alone_shows_a_change_that_the_digest_misses(command, monkeypatch):
    blind = Mock(hexdigest=lambda: "0")
    # As for a long file, of which the digest is only a sample.
    monkeypatch.setattr("hashlib.sha256", lambda *data: sha256(*data) if data else blind)
    command(*RUN)
    shutil.rmtree("run/launches")
    scale_data("sky.uvh5", 2)
    assert "other visibilities" in command(*RUN, status=2)


def test_without_its_launches_a_run_is_done_and_may_be_made_again(command):
    command(*RUN)
    draws, status = open_run("run")[0, 1, "pI"].bandpower, status_of(command)
    shutil.rmtree("run/launches")
    assert status_of(command) == status | {"launches": [], "skipped": []}
    assert "launches is missing" in command("gather", "run", status=2)
    command(*RUN, "--set", "sampler.draws=10")
    assert (open_run("run")[0, 1, "pI"].bandpower[:, :8] == draws).all()


@pytest.mark.parametrize("lost", ["0002/rank-00000.h5", "0001"])
def test_a_gather_names_a_lost_shard_and_keeps_the_posterior(command, lost):
    command(*RUN, "--set", "data.baselines=[[0,1]]")
    command(*RUN)
    before, path = POSTERIOR.read_bytes(), Path("run/launches", lost)
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert str(path) in command("gather", "run", status=2)
    assert POSTERIOR.read_bytes() == before and str(path) in command("status", "run")

    assert str(path) in command("gather", "run", "--overwrite")
    assert len(open_run("run")) == 1 and status_of(command)["state"] != "done"
    assert str(path) in command(*RUN)
    assert len(open_run("run")) == 2 and status_of(command)["damaged"] == []


@pytest.mark.parametrize("size", [None, 0, 60_000])
def test_a_shard_of_format_version_1_is_named_too(command, size):
    shutil.copytree(HERE / "v1/finished", "run")
    shard = Path("run/launches/0001/rank-00000.h5")
    shard.unlink() if size is None else os.truncate(shard, size)
    assert str(shard) in command("gather", "run", status=2)


def test_a_gather_keeps_the_posterior_of_another_run(command):
    command(*RUN)
    command(*RUN, "-o", "other", "--set", "eor.prior=log-uniform")
    shutil.copy("other/posterior.h5", POSTERIOR)
    assert "eor.prior" in command("gather", "run", status=2)
    assert "eor.prior" in command(*RUN, status=2)


def test_a_gather_keeps_a_posterior_of_a_newer_format(command):
    command(*RUN)
    with h5py.File(POSTERIOR, "r+") as file:
        file.attrs["format_version"] = 99
    assert "newer" in command("gather", "run", status=2)


def test_status_and_the_report_do_not_go_by_the_files_times(command):
    def set_times(posterior, others):
        for path in Path("run").rglob("*"):
            os.utime(path, (posterior if path == POSTERIOR else others,) * 2)

    def dates():
        command("report", "run", "--worst", 0)
        return re.findall(r"\d{4}-\d\d-\d\d at", Path("run/report/index.html").read_text("utf-8"))

    command(*RUN)
    written = dates()
    command(*RUN, "--set", "sampler.draws=10", "--no-gather")
    set_times(posterior=2e9, others=1e9)
    assert status_of(command)["state"] == "sampled"
    assert written and dates() == written
    command("gather", "run")
    set_times(posterior=1e9, others=2e9)
    assert status_of(command)["state"] == "done"


def test_a_report_is_renewed_by_its_own_run_but_not_by_another(command):
    report = ("--worst", 0, "-o", "site")
    command(*RUN)
    shutil.copytree("run", "shorter")
    command(*RUN, "-o", "other", "--set", "sampler.seed=1")
    command("report", "run", *report)
    command(*RUN, "--set", "sampler.draws=10")
    command("report", "run", *report)
    before = files_in("site")
    assert "sampler.seed" in command("report", "other", *report, status=2)
    assert "16 of the 20 draws" in command("report", "shorter", *report, status=2)
    assert files_in("site") == before
    command("report", "other", *report, "--overwrite")


def test_a_scan_is_not_replaced_by_one_of_other_or_fewer_data(command):
    scan = ("scan", "run.yaml", "--no-autos", "--maps", 0)
    scale_data(shutil.copy("sky.uvh5", "other.uvh5"), 2)
    command(*scan, "--set", "data.baselines=[[0,1]]")
    command(*scan, "--set", "systematics.search.false_alarm=0.001")
    before = files_in("scan")
    for change in ("data.files=other.uvh5", "data.baselines=[[0,1]]", "data.freq_MHz=[150,152.5]"):
        assert "--overwrite" in command(*scan, "--set", change, status=2)
    command(*scan, "--set", "foregrounds.modes=0", status=2)
    assert files_in("scan") == before
    command(*scan, "--set", "data.files=other.uvh5", "--overwrite")


def test_a_run_and_a_spectrum_may_share_a_directory(command):
    command(*RUN)
    command(*SPECTRUM, "-o", "run")
    assert status_of(command)["state"] == status_of(command)["spectrum"]["state"] == "done"
    command(*SPECTRUM, "-o", "other")
    command(*RUN, "-o", "other")
    assert command("status", "other").count("other: done") == 2


def result_in(folder):
    if folder == "limit":
        return hydra_mpi.open_spectrum(folder).estimate.tobytes()
    run = open_run(folder)
    return [p.bandpower.tobytes() for p in run.values()], dict(run.skipped), dict(run.missing)


def takers(folder, quick, slow):
    lines = [f"{name} {folder}" for name in quick + slow]
    lines = [f"{line} -o out --overwrite" if "export" in line else line for line in lines]
    marks = [()] * len(quick) + [pytest.mark.slow] * len(slow)
    return [pytest.param(folder, line, marks=mark) for line, mark in zip(lines, marks, strict=True)]


def exports(*formats):
    return [f"export --format {name}" for name in formats]


@pytest.mark.parametrize(
    ("name", "line"),
    takers(
        "run",
        ["status"],
        [
            "gather",
            "run run.yaml -o",
            "report --worst 0",
            *exports("csv", "arviz", "uvh5", "hydra-pspec"),
        ],
    )
    + takers("limit", [], ["status", "spectrum limit.yaml -o", "report"])
    + takers("limit", [], exports("csv", "arviz", "uvpspec", "eor-limits")),
)
def test_no_damage_to_one_file_costs_the_result(command, capsys, name, line):
    maker, result = (RUN, POSTERIOR) if name == "run" else (SPECTRUM, Path("limit/spectrum.h5"))
    command(*maker)
    whole, originals = result_in(name), files_in(name)
    assert len(originals) >= 6
    # These read only the result, and are too slow to repeat for each of the other files.
    paths = [result, min(originals)] if line.startswith(("report", "export")) else originals
    for path in paths:
        for left in (None, b"", originals[path][: len(originals[path]) // 2]):
            shutil.rmtree(name)
            for each, data in (originals | {path: left}).items():
                each.parent.mkdir(parents=True, exist_ok=True)
                if data is not None:
                    each.write_bytes(data)
            status, error = execute(line.split()), capsys.readouterr().err
            assert status == 0 or (status == 2 and path.name in error), (path, error)
            assert error.count("\n") == bool(status)
            if path == result:
                command(*maker)
            assert result_in(name) == whole, path
