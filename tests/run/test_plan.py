import json
import re

import pytest

from hydra_mpi.commands.run import trial
from hydra_mpi.commands.run.assess import Assessment, wide_band_notices
from hydra_mpi.commands.run.plan import makespan, sbatch_lines
from hydra_mpi.config import Config
from tests.run.jobs import KEYS


@pytest.fixture(autouse=True)
def brief_trials(monkeypatch):
    monkeypatch.setattr(trial, "ITERATIONS", 5)


@pytest.mark.parametrize("setting", ["output.fields_every=0", "output.fields_every=1"])
def test_plan_predicts_the_tasks_and_the_disk(job, setting):
    settings = ["--set", setting, "--set", "sampler.draws=30"]
    assert job.command("plan", job.config, *settings, "--ranks", "1", "--json") == 0
    plan = json.loads(job.out)
    assert not job.dir.exists() and (plan["tasks"], plan["ranks"]) == (6, 1)
    job.run(setting, "sampler.draws=30")
    assert plan["disk_bytes"] == pytest.approx(sum(map(len, job.files().values())), rel=0.25)


def test_plan_leaves_out_a_dead_baseline_and_prints_sbatch_lines(job):
    with job.editing(KEYS[0]) as (data, rows):
        data["flags"][rows] = True
    assert job.command("plan", job.config) == 0
    assert "4 (2 chains of each of 2 baselines, and 1 to skip)" in job.out
    assert re.search(
        r"#SBATCH --ntasks=2\n.*\n#SBATCH --mem-per-cpu=\d+M\n#SBATCH --time=", job.out
    )


def test_whole_tasks_set_the_time():
    assert makespan([10] * 5, 4) == 20 and makespan([1, 1, 7], 64) == 7


def test_sbatch_lines_leave_some_to_spare():
    assert sbatch_lines(64, 400 * 2**20, 20 * 3600)[2:] == [
        "#SBATCH --mem-per-cpu=600M",
        "#SBATCH --time=1-06:05:00",
    ]


def test_only_a_wide_band_is_told_its_time():
    def notices(channels):
        return wide_band_notices(
            [Assessment(channels, 60.0 * channels**3, 0, 0, 0, 0)], Config(), 2
        )

    assert notices(179) == []
    assert re.search(r"1024 channels.*expect about \d.*data\.freq_MHz", notices(1024)[0])
