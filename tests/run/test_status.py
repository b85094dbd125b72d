import json
import sys

from hydra_mpi.workflow import progress
from hydra_mpi.workflow.words import duration, size
from tests.parallel.launch import mpirun
from tests.run.jobs import during_iterations, signal_at

QUICK = """
import sys
from hydra_mpi.cli import execute
assert execute(["--help"]) == execute(["run", "--help"]) == execute(["status", sys.argv[1]]) == 0
print("loaded:", *{"numpy", "h5py", "pydantic", "mpi4py", "rich", "yaml"} & sys.modules.keys())
"""


def test_help_and_status_load_nothing_heavy(job):
    job.run("--no-gather")
    result = mpirun(None, sys.executable, "-c", QUICK, job.dir)
    assert result.stdout.splitlines()[-1] == "loaded:", result.stderr
    assert "100%, 6 of 6 chains done" in result.stdout


def test_status_follows_a_live_run_and_knows_a_killed_one(job, monkeypatch):
    monkeypatch.setattr(progress, "SAVE_EVERY_S", 0)
    monkeypatch.setattr(progress, "SETTLING_S", 0)
    seen = {}

    def look(chain, count):
        if count == 50:
            seen.update(job.status(), file=(job.dir / "launches/0001/progress.json").read_bytes())

    with during_iterations(look):
        job.run("--no-gather")
    assert (seen["state"], seen["chains_finished"], seen["iterations"]) == ("sampling", 3, 96)
    assert seen["seconds_left"] > 0

    (job.dir / "launches/0001/progress.json").write_bytes(seen["file"])
    (job.dir / "launches/0001/lock").touch()
    assert job.command("status", job.dir, "--json") == 0
    assert json.loads(job.out)["state"] == "killed"


def test_status_knows_when_the_posterior_is_behind(job):
    job.run("sampler.draws=10")
    assert job.status()["posterior"] == "current"
    with signal_at(3):
        job.run()
    assert job.status()["posterior"] == "older"
    assert job.command("status", job.dir) == 0
    assert "stopped by SIGUSR1" in job.out and "1 of 6 chains done" in job.out
    for _ in range(2):
        job.run("--no-gather")
        assert job.status()["state"] == "sampled"


def test_status_and_gather_refuse_what_is_not_a_run(job):
    for command in ("status", "gather"):
        for path in (job.dir, job.folder, job.data):
            assert job.command(command, path) == 2
            assert "is not a run" in job.err


def test_a_log_gets_plain_lines_and_a_terminal_a_bar(job, monkeypatch):
    monkeypatch.setattr(progress, "LINE_EVERY_S", (0, 0))
    job.run()
    assert "Sampling: 50%, 3 of 6 chains done" in job.out and "Gathering: 2 of 3" in job.out
    assert "\x1b" not in job.out and "\r" not in job.out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    job.run()
    assert "\x1b" in job.out and "so far" not in job.out
    monkeypatch.setenv("PMIX_RANK", "0")
    job.run()
    assert "\x1b" not in job.out


def test_quantities_are_rounded_as_people_say_them():
    assert [*map(duration, (0.44, 75, 600, 9000, 4e5))] == [
        "0.4 s",
        "75 s",
        "10 min",
        "2.5 h",
        "4.6 days",
    ]
    assert [*map(size, (1200, 999_900, 5e10, 3e15))] == ["1.2 kB", "1.0 MB", "50 GB", "3,000 TB"]
