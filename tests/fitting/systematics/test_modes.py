import json

import numpy as np
import pytest
from scipy.signal.windows import dpss

from hydra_mpi.config.values import validate
from hydra_mpi.errors import InputError
from hydra_mpi.fitting.systematics import build_systematics, check_systematics, count_modes
from hydra_mpi.model.model import Foregrounds
from hydra_mpi.model.systematics import modes_from_record
from tests.fitting.systematics.synthetic import BASIS, BIN_MHZ, BIN_NS, TIME_S, observe, tone

BOX = {"delay_ns": [900, 1100], "fringe_rate_mHz": [0.2, 0.9]}


def settings(**values):
    return validate({"systematics": values}).systematics


def build(baseline=None, **values):
    systematics, record = build_systematics(
        baseline or observe(), Foregrounds(BASIS), settings(**values)
    )
    return systematics.modes, record


def unmodelled(modes, field):
    """The share of a field's power that is outside the modes' span."""
    design = modes.reshape(len(modes), -1).T
    left = field.ravel() - design @ np.linalg.lstsq(design, field.ravel(), rcond=None)[0]
    return np.vdot(left, left).real / np.vdot(field, field).real


def test_index_modes_are_unit_bins_of_the_fft_in_the_order_given():
    listed = [(5, 0), (-7, 3), (2, -12), (-24, 1)]
    modes, record = build(modes=listed)
    for mode, (n, m) in zip(modes, listed, strict=True):
        expected = np.zeros((24, 48))
        expected[m, n] = 1
        np.testing.assert_allclose(np.fft.fft2(mode, norm="ortho"), expected, atol=1e-13)
    np.testing.assert_allclose(record.arrays["mode_delay_ns"], [BIN_NS * n for n, _ in listed])
    rates = [BIN_MHZ * m for _, m in listed]
    np.testing.assert_allclose(record.arrays["mode_fringe_rate_mHz"], rates)


def test_round_off_in_the_times_does_not_reach_the_modes():
    jittered = observe(time_s=TIME_S + np.random.default_rng(0).uniform(0, 4e-5, 24))
    np.testing.assert_array_equal(build(jittered, modes=[3, 5])[0], build(modes=[3, 5])[0])


def test_a_gap_in_time_leaves_the_fringe_rates_of_the_full_grid():
    kept = np.r_[0:5, 16:24]
    modes, _ = build(observe(time_s=TIME_S[kept]), modes=[[3, 5]])
    np.testing.assert_allclose(modes, build(modes=[[3, 5]])[0][:, kept] * np.sqrt(24 / 13))


def test_irregular_times_are_used_as_they_are():
    time_s = TIME_S + np.r_[0, np.random.default_rng(0).uniform(-20, 20, 22), 0]
    modes, record = build(observe(time_s=time_s), modes=[[3, 5]])
    rate = record.arrays["mode_fringe_rate_mHz"][0]
    assert unmodelled(modes, tone(1, 3 * BIN_NS, rate, time_s)) < 1e-20


def test_one_time_takes_reflections_and_boxes_but_no_fringe_rate_index():
    single = observe(time_s=TIME_S[:1])
    modes, _ = build(single, modes=[[3, 0]], reflections={"delay_ns": 1500}, boxes=BOX)
    assert unmodelled(modes, tone(1, 1020, time_s=TIME_S[:1])) < 1e-3
    with pytest.raises(InputError, match="fringe-rate indices within ±0"):
        build(single, modes=[[3, 1]])


def test_a_reflection_is_scipys_dpss_about_both_signs_of_its_delay():
    modes, record = build(reflections={"delay_ns": 1234, "width_ns": BIN_NS})
    assert len(modes) == 8
    for mode, vector in zip(modes, dpss(48, 0.5, 4), strict=False):
        assert unmodelled(mode[None], vector * tone(1, 1234)) < 1e-12
    for delay_ns in (1190, 1234, 1280, -1200):
        assert unmodelled(modes, tone(1, delay_ns)) < 2e-5
    assert unmodelled(modes, tone(1, 2000)) > 0.9
    assert (modes == modes[:, :1]).all()  # So that all times can share a factorisation.
    np.testing.assert_allclose(record.arrays["mode_delay_ns"], [1234] * 4 + [-1234] * 4)


@pytest.mark.parametrize(("antenna", "delay_ns"), [(4, [1234]), (7, [-1234]), (5, [])])
def test_an_antennas_reflection_has_the_sign_of_its_place_in_the_baseline(antenna, delay_ns):
    reflection = {"antenna": antenna, "delay_ns": 1234, "width_ns": 0}
    _, record = build(observe(pair=(4, 7)), reflections=reflection)
    np.testing.assert_allclose(record.arrays["mode_delay_ns"], delay_ns)


def test_a_box_holds_every_tone_inside_it():
    modes, _ = build(boxes=BOX)
    for delay_ns, rate in [(910, 0.25), (1000, 0.5), (1090, 0.88)]:
        assert unmodelled(modes, tone(1, delay_ns, rate)) < 2e-3
    assert unmodelled(modes, tone(1, -1000, 0.5)) > 0.99
    assert unmodelled(modes, tone(1, 1000, -3.0)) > 0.9


def test_modes_of_one_baseline_are_its_own_and_flip_with_its_order():
    entries = [
        {"antennas": [0, 1], "modes": [[7, 2]], "boxes": BOX},
        {"antennas": [0, 1], "pol": "xx", "modes": [[9, 0]]},
    ]
    forward, record = build(modes=[[5, 0]], baselines=entries)
    assert record.facts["systematics"]["labels"][:2] == ["mode (5, 0)", "mode (7, 2)"]
    assert "mode (9, 0)" not in record.facts["systematics"]["labels"]
    assert len(build(observe(pair=(0, 2)), modes=[[5, 0]], baselines=entries)[0]) == 1
    backward, _ = build(observe(pair=(1, 0)), modes=[[-5, 0]], baselines=entries)
    np.testing.assert_allclose(backward, forward.conj(), atol=1e-10)


def test_overlapping_ranges_are_orthonormal_and_leave_index_modes_alone():
    listed = {
        "modes": [[10, 0], [9, 1]],
        "reflections": [{"delay_ns": d} for d in (1000, 1000, 1000.001, 1040)],
        "boxes": [BOX, {"delay_ns": [950, 1050], "fringe_rate_mHz": [-0.1, 0.5]}],
    }
    modes, record = build(**listed)
    flat = modes.reshape(len(modes), -1)
    np.testing.assert_allclose(flat @ flat.conj().T, np.eye(len(modes)), atol=1e-7)
    np.testing.assert_array_equal(modes[:2], build(modes=listed["modes"])[0])
    assert unmodelled(modes, tone(1, 1080) + tone(1, 920, 0.8)) < 1e-3
    assert len(modes) < count_modes(observe(), settings(**listed))
    np.testing.assert_array_equal(modes_from_record(record), modes)
    assert sum(array.nbytes for array in record.arrays.values()) < modes.nbytes / 2
    assert len(set(json.loads(json.dumps(record.facts))["systematics"]["labels"])) == len(modes)


@pytest.mark.parametrize(
    "listed",
    [
        {"reflections": {"delay_ns": 30}},
        {"boxes": {"delay_ns": [-150, 150], "fringe_rate_mHz": [-0.5, 0.5]}},
    ],
)
def test_ranges_near_zero_delay_cannot_rescale_the_sky(listed):
    modes, _ = build(**listed)
    assert len(modes) > 2
    np.testing.assert_allclose(modes.mean(axis=2), 0, atol=1e-10)
    assert unmodelled(np.concatenate([modes, tone(1, 0)[None]]), tone(1, 50)) < 1e-3


def test_a_gain_of_time_alone_is_allowed_under_a_gaussian_prior_on_the_foregrounds():
    gaussian = Foregrounds(BASIS, np.eye(BASIS.shape[1]))
    systematics, _ = build_systematics(observe(), gaussian, settings(modes=[[0, 2]]))
    assert unmodelled(systematics.modes, tone(1, 0, 2 * BIN_MHZ)) < 1e-20


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ({"modes": [[0, 0]]}, "sky's scale"),
        ({"modes": [[0, 2]]}, "foregrounds.prior_std"),
        ({"modes": [[3, 1], [3, 1]]}, "listed twice"),
        ({"modes": [[24, 0], [-24, 0]]}, "the same mode"),
        ({"modes": [[25, 0]]}, "within ±24"),
        ({"modes": [[3, 20]]}, "within ±12"),
        ({"baselines": {"antennas": [1, 0], "modes": [[99, 0]]}}, "systematics.baselines.modes"),
        ({"reflections": {"delay_ns": 0}}, "sky's scale"),
        ({"reflections": {"delay_ns": 2600}}, "±2500 ns"),
        ({"reflections": {"delay_ns": 900, "width_ns": 1e300}}, "±2500 ns"),
        ({"boxes": BOX | {"fringe_rate_mHz": [50, 60]}}, "lies outside"),
        ({"boxes": {"delay_ns": [-1e9, 1e9], "fringe_rate_mHz": [-1e9, 1e9]}}, "limit of 500"),
        ({"modes": [[1, m] for m in range(501)]}, "limit of 500"),
    ],
)
def test_bad_modes_are_refused_from_metadata(listed, message):
    with pytest.raises(InputError, match=message):
        check_systematics(observe(), settings(**listed))
