import numpy as np
import pytest

from hydra_mpi.errors import InputError
from hydra_mpi.fitting.systematics.crosstalk import check_crosstalk, crosstalk_basis
from tests.fitting.systematics.synthetic import TIME_S, observe, tone
from tests.fitting.systematics.test_modes import settings, unmodelled

STEADY = {"delay_ns": [900, 1300]}
DRIFTING = {"delay_ns": [-1200, -950], "fringe_rate_mHz": [-0.1, 0.5]}
GAPPED_S = np.r_[TIME_S[:10], TIME_S[14:]]


def build_crosstalk(layout, settings):
    return crosstalk_basis(layout, settings).dense()


@pytest.mark.parametrize("time_s", [TIME_S, GAPPED_S, TIME_S[:1]])
@pytest.mark.parametrize(
    "ranges",
    [
        [STEADY],
        [DRIFTING],
        [{"delay_ns": [1234, 1234]}],
        [{"delay_ns": [1000, 1001]}],
        [{"delay_ns": [-2500, 2500]}],
        [STEADY, DRIFTING, {"delay_ns": [1000, 1500], "fringe_rate_mHz": [-0.01, 0.01]}],
    ],
)
def test_orthonormal_modes_hold_every_tone_in_the_ranges(ranges, time_s):
    modes = build_crosstalk(observe(time_s=time_s), settings(crosstalk=ranges))
    flat = modes.reshape(len(modes), -1)
    np.testing.assert_allclose(flat @ flat.conj().T, np.eye(len(modes)), atol=1e-4)
    for one in ranges:
        for delay in np.linspace(*one["delay_ns"], 4):
            for rate in one.get("fringe_rate_mHz", [0]):
                assert unmodelled(modes, tone(1, delay, rate, time_s)) < 1e-8


def test_the_modes_leave_other_delays_and_fringe_rates_alone():
    modes = build_crosstalk(observe(), settings(crosstalk=STEADY))
    assert len(modes) < 14
    assert unmodelled(modes, tone(1, -1100)) > 0.9
    assert unmodelled(modes, tone(1, 1100, 2.0)) > 0.9


def test_no_ranges_give_no_modes():
    assert build_crosstalk(observe(), settings()).shape == (0, 24, 48)


def test_a_baselines_own_ranges_flip_with_its_antennas():
    own = settings(baselines=[{"antennas": [0, 1], "crosstalk": DRIFTING}])
    assert unmodelled(build_crosstalk(observe(), own), tone(1, -1000, 0.4)) < 1e-8
    assert unmodelled(build_crosstalk(observe(pair=(1, 0)), own), tone(1, 1000, -0.4)) < 1e-8
    assert not len(build_crosstalk(observe(pair=(0, 2)), own))


@pytest.mark.parametrize(
    ("one", "message"),
    [
        ({"delay_ns": [3000, 4000]}, "lies outside"),
        ({"delay_ns": [0, 1], "fringe_rate_mHz": [6, 7]}, "lies outside"),
        ({"delay_ns": [-1e9, 1e9], "fringe_rate_mHz": [-1e9, 1e9]}, "over the limit"),
    ],
)
def test_ranges_that_the_grid_cannot_hold_are_refused(one, message):
    with pytest.raises(InputError, match=message):
        check_crosstalk(observe(), settings(crosstalk=one))
