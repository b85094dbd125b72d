"""A spectrum looks for the systematics that its config lacks, as a run does."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.redundant import Survey
from hydra_mpi import array
from tests.array.pipeline import configure

DELAY_NS = 2230


@pytest.fixture(scope="module")
def baseline():
    return Survey(baselines=1, nights=1, times=48, step_s=40).observe(0.004, 0)[0].baseline


def told(baseline, vis, **systematics):
    baseline = replace(baseline, vis=vis * (baseline.weights > 0))
    config = configure(systematics=systematics)
    sums = array.reduce_member(baseline, array.make_group([baseline], config), config, "only")
    return [each for each in sums.notices if each.kind == "unlisted_systematic"]


def test_a_clean_member_has_no_warning(baseline):
    assert told(baseline, baseline.vis) == []


def test_a_reflection_is_named_once_until_it_is_listed(baseline):
    vis = baseline.vis * (1 + 0.01 * np.exp(2e-9j * np.pi * DELAY_NS * baseline.freq_Hz))
    (notice,) = told(baseline, vis)
    assert notice.values["delay_ns"] == pytest.approx(DELAY_NS, abs=30)
    assert told(baseline, vis, reflections=[{"delay_ns": DELAY_NS}]) == []
    assert told(baseline, vis, find=True) == []


def test_crosstalk_is_named_until_it_is_listed(baseline):
    vis = baseline.vis + 3 * np.exp(2e-9j * np.pi * DELAY_NS * baseline.freq_Hz)
    (notice,) = told(baseline, vis)
    assert "cross-talk" in notice.text
    assert told(baseline, vis, crosstalk=[{"delay_ns": [DELAY_NS - 50, DELAY_NS + 50]}]) == []
