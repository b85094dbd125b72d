import json

import pytest

from hydra_mpi import __version__, open_run
from hydra_mpi.commands.run import worker
from tests.run.jobs import CHAINS, KEYS, counting
from tests.store.stores import STORES


def test_the_posterior_holds_the_samplers_own_draws(job, each_store, unbroken):
    assert job.run() == 0
    job.assert_stored(unbroken)
    job.assert_gathered(unbroken)
    assert job.err == "" and "3 baselines, 2 chains of 12 draws" in job.out
    facts = open_run(job.dir).facts
    assert (facts["seed"], facts["code_version"]) == (5, __version__)
    assert [one["path"] for one in facts["inputs"]] == [str(job.data)]
    pools = [path.name for path in job.dir.glob("launches/*/*.h5")]
    assert pools == [{"shards": "rank-00000.h5", "mpio": "shared.h5"}[each_store]]
    assert sum(map(len, job.files().values())) < 500_000


def test_auto_is_mpio_only_where_h5py_has_mpi(job):
    assert job.run("--no-gather") == 0
    assert job.status()["launches"][0]["store"] == STORES[-1]
    if "mpio" not in STORES:
        assert "built without MPI" in job.refused("output.store=mpio")


def test_a_baseline_is_read_once_for_all_its_chains(job, monkeypatch):
    built, build = [], worker.build_model
    monkeypatch.setattr(worker, "build_model", lambda b, c: built.append(b.key) or build(b, c))
    assert job.run("--no-gather") == 0
    assert sorted(built) == KEYS


def test_map_is_one_draw(job, each_store):
    assert job.run("sampler.scheme=map") == 0
    assert open_run(job.dir)[KEYS[0]].bandpower.shape == (1, 1, 12)


def test_parts_share_a_directory_and_gather_joins_them(job, each_store, unbroken):
    assert job.run("--part", "2/2") == 0
    assert {key for key, _ in job.stored()} == {KEYS[1]}
    assert not (job.dir / "posterior.h5").exists()
    status = job.status()
    assert (status["state"], status["chains_finished"], status["chains"]) == ("stopped", 2, 6)
    assert job.run("--part", "1/2") == 0
    assert job.status()["state"] == "sampled"
    assert job.command("gather", job.dir, "--complete") == 0
    job.assert_gathered(unbroken)
    assert job.status()["state"] == "done"


def test_a_part_may_be_empty(job):
    assert job.run("--part", "5/5") == 0
    assert job.stored() == {}


@pytest.mark.parametrize("part", ["0/2", "3/2", "2", "a/b", "1/0"])
def test_a_bad_part_is_refused(job, part):
    assert "--array=1-8" in job.refused("--part", part)


@pytest.mark.parametrize("name", ["thesis.tex", "run.json", "posterior.h5", "launches/plan.txt"])
def test_a_directory_that_holds_something_else_is_left_alone(job, name):
    path = job.dir / name
    path.parent.mkdir(parents=True)
    path.write_text("{}")
    assert "other than an earlier run" in job.refused()


def test_the_output_must_be_a_directory_that_can_be_made(job):
    job.dir = job.data
    assert "is a file" in job.refused()
    job.dir = job.data / "run"
    assert "cannot write" in job.refused()
    assert job.command("run", job.data) == 2
    assert "-o DIR" in job.err


def test_what_metadata_can_refuse_is_refused_before_anything_is_made(job):
    with counting() as iterations:
        assert "systematics" in job.refused("systematics.modes=[[400, 0]]")
    assert not iterations and not job.dir.exists()


def test_reflections_that_can_do_nothing_are_named(job):
    listed = "[{antenna: 7, delay_ns: 900}, {antenna: 2, delay_ns: 1.1, width_ns: 0}]"
    assert job.run(f"systematics.reflections={listed}") == 0
    assert "in no baseline of this run: 7." in job.out
    assert "Warning for 2 of 3 baselines, such as" in job.out and "its delay in ns" in job.out


def test_a_run_is_no_config_and_its_report_goes_stale_aloud(job):
    assert job.run() == 0 and "out of date" not in job.out
    assert job.command("run", job.dir) == 2 and "repeat the command" in job.err
    (job.dir / "report").mkdir()
    (job.dir / "report/index.html").touch()
    assert job.run("sampler.draws=14") == 0 and "report is now out of date" in job.out


def test_a_dead_baseline_is_skipped_with_its_reason(job, each_store, unbroken):
    with job.editing(KEYS[1]) as (data, rows):
        data["flags"][rows] = True
    assert job.run() == 0
    job.assert_gathered({name: draws for name, draws in unbroken.items() if name[0] != KEYS[1]})
    assert "flagged" in open_run(job.dir).skipped[KEYS[1]]
    status = job.status()
    assert (status["state"], status["chains"], len(status["skipped"])) == ("done", 2 * CHAINS, 1)


def test_nothing_usable_is_bad_input_and_the_corrected_data_run(job, unbroken):
    good = job.data.read_bytes()
    for key in KEYS:
        with job.editing(key) as (data, rows):
            data["flags"][rows] = True
    assert job.run() == 2
    assert "nothing to sample" in job.err and "flagged" in job.err
    job.data.write_bytes(good)
    assert job.run() == 0
    job.assert_gathered(unbroken)


def test_a_newer_run_is_refused_by_every_command(job):
    job.run("--no-gather")
    manifest = job.dir / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    assert "format version 99" in job.refused()
    for command in ("status", "gather"):
        assert job.command(command, job.dir) == 2
        assert "format version 99" in job.err


def test_a_lost_manifest_can_be_restored_as_the_message_says(job, unbroken):
    job.run("--no-gather")
    (job.dir / "run.json").write_text("")
    assert "launches/0001/run.json over it" in job.refused()
    (job.dir / "run.json").write_bytes((job.dir / "launches/0001/run.json").read_bytes())
    assert job.run() == 0
    job.assert_gathered(unbroken)
