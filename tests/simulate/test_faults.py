from itertools import combinations, product

import numpy as np
import pytest
from scipy.signal.windows import blackmanharris

from hydra_mpi.cli import execute
from hydra_mpi.numerics import power
from tests.simulate.making import POSITIONS_M, night, observation

PAIRS = list(combinations(range(4), 2))
FREQ_HZ = 150e6 + 200e3 * np.arange(32)
LIGHT_M_S = 299_792_458
QUIET = {"noise": {"variance": 1e-24}, "autos": {"level_Jy": 1e4, "profile": [1, 1.3]}}


def share_within(spectra, low_ns, high_ns):
    """The share of the power that is at those delays, widened by the taper's main lobe."""
    channels = spectra.shape[-1]
    delay_ns = np.fft.fftfreq(channels, 200e3) * 1e9
    lobe_ns = 4 * delay_ns[1]
    tapered = power(np.fft.fft(spectra * blackmanharris(channels)))
    inside = (delay_ns > low_ns - lobe_ns) & (delay_ns < high_ns + lobe_ns)
    return tapered[..., inside].sum() / tapered.sum()


def test_coupling_is_the_sum_over_every_path_then_the_gains():
    faults = {"coupling": {"amplitude": 0.05, "drift": 0.2}, "gains": {"errors": {"phase_rad": 1}}}
    observed = observation(**QUIET, **faults)
    coupled, clean = observed.night(0), night(**QUIET)
    truth = observed.truth(coupled).faults
    sky = {(i, i): clean.autos[i] for i in range(4)} | dict(zip(PAIRS, clean.vis, strict=True))
    sky |= {(j, i): sky[i, j].conj() for i, j in PAIRS}
    elapsed = np.linspace(-0.5, 0.5, 10)[:, None]

    def path(i, k):
        x = truth["coupling"][:, i, k] + elapsed * truth["coupling_change"][:, i, k]
        return truth["gains"][0, i] * ((i == k) + x)

    for (i, j), found in [*zip(PAIRS, coupled.vis, strict=True), ((2, 2), coupled.autos[2])]:
        paths = product(range(4), repeat=2)
        expected = sum(path(i, k) * sky[k, m] * path(j, m).conj() for k, m in paths)
        np.testing.assert_allclose(found, expected, atol=1e-8)
        assert abs(abs(found) - abs(sky[i, j])).max() > 10
    assert abs(truth["coupling_change"]) == pytest.approx(0.2 * abs(truth["coupling"]))


def test_coupling_arrives_after_the_light_and_falls_with_distance():
    band = {"channels": 512}
    alike, apart = (
        observation(band=band, coupling={"amplitude": 0.01, "scatter": scatter}).coupling.matrix
        for scatter in (0, 0.3)
    )
    for i, k in PAIRS:
        distance_m = np.hypot(*np.subtract(POSITIONS_M[i], POSITIONS_M[k]))
        light_ns = 1e9 * distance_m / LIGHT_M_S
        assert power(alike[:, i, k]).mean() ** 0.5 == pytest.approx(0.01 * 14.6 / distance_m)
        assert share_within(apart[:, k, i], light_ns, light_ns + 400) > 1 - 1e-6
        assert share_within(apart[:, k, i], light_ns, light_ns + 200) < 0.95
    assert not alike[:, range(4), range(4)].any()
    difference = power(apart[:, 0, 1] - apart[:, 1, 2]).mean() / 2
    assert difference**0.5 / 0.01 == pytest.approx(0.3 / np.hypot(1, 0.3), rel=0.3)


def test_a_wrong_gain_scales_the_noise_and_a_dead_antenna_keeps_it():
    stated = [{"antenna": 1, "amplitude": 0.1, "phase_rad": 0.5}, {"antenna": 3, "signal": 0}]
    clean, faulty = night(), night(gains={"antennas": stated})
    assert faulty.vis[0] == pytest.approx(0.1 * np.exp(-0.5j) * clean.vis[0])
    assert faulty.autos[1] == pytest.approx(0.01 * clean.autos[1])
    assert np.array_equal(faulty.vis[1], clean.vis[1])
    assert np.array_equal(faulty.vis[2], clean.noise[2])
    assert faulty.variance[[0, 2]].ravel() == pytest.approx([1e-5, 1e-3])


def gains_of(**error):
    sections = {"array": {"antennas": 30, "baselines": 1}, "times": {"count": 10, "nights": 2}}
    observed = observation(**sections, band={"channels": 128}, gains={"errors": error})
    gains = observed.truth(observed.night(0)).faults["gains"]
    return np.broadcast_to(gains, (2, 30, 10, 128))


@pytest.mark.parametrize(
    ("error", "changes"),
    [
        ({}, [False, True, False, False]),
        ({"per": "night"}, [True, True, False, False]),
        ({"per": "integration", "delay_ns": 300}, [True, True, True, True]),
        ({"common": True, "delay_ns": "rough"}, [False, False, False, True]),
    ],
)
def test_a_gain_error_changes_only_where_it_should(error, changes):
    gains = gains_of(amplitude=0.1, phase_rad=0.2, **error)
    assert [bool(np.diff(gains, axis=axis).any()) for axis in range(4)] == changes
    # The fewest draws are 30, whose rms has an error of 13%.
    assert np.std(abs(gains)) == pytest.approx(0.1, rel=0.35)
    assert np.std(np.angle(gains)) == pytest.approx(0.2, rel=0.35)


def test_a_gain_error_keeps_to_its_delays_antennas_and_nights():
    errors = gains_of(amplitude=0.1, delay_ns=600, antennas=[2, 5], nights=1) - 1
    assert np.argwhere(errors.any(axis=(2, 3))).tolist() == [[1, 2], [1, 5]]
    assert share_within(errors, -600, 600) > 1 - 1e-6 > 0.9 > share_within(errors, -100, 100)
    assert share_within(gains_of(amplitude=0.1, delay_ns="rough") - 1, -600, 600) < 0.4


def test_removing_a_fault_leaves_every_other_draw_alone():
    kept = {"phase_rad": 0.3, "per": "night"}
    faults = {
        "coupling": {"amplitude": 0.01},
        "crosstalk": {"amplitude": 1e-4},
        "interference": {"amplitude_Jy": 1, "duty": 0.5},
        "dishes": {"position_error_m": 0.1},
        "gains": {"errors": [{"amplitude": 1e-9}, kept]},
    }
    common = {"flags": {"fraction": 0.1}, "times": {"count": 10, "nights": 2}}
    whole = night(1, **common, **faults)
    controls = [faults | {name: {}} for name in ("coupling", "crosstalk", "dishes")]
    for control in (night(1, **common, **one) for one in controls):
        assert np.array_equal(control.noise, whole.noise)
        assert np.array_equal(control.flags, whole.flags)
        assert not np.allclose(control.vis, whole.vis)
    fewer = night(1, **common, **faults | {"gains": {"errors": kept}})
    np.testing.assert_allclose(fewer.vis, whole.vis, rtol=1e-7)


def test_noise_can_follow_the_autocorrelations():
    sections = {"times": {"count": 201}, "foregrounds": {"power": 0}}
    sections["autos"] = {"profile": [10, 1, 1, 10], "spectral_index": -2}
    steady, following = (night(**sections, noise={"follows_autos": x}) for x in (False, True))
    radiometer = following.autos[0] * following.autos[1] / (90 * 200e3)
    assert radiometer[[0, 100, 200], 0] == pytest.approx([0.1, 1e-3, 0.1], rel=0.01)
    assert radiometer[100, -1] == pytest.approx(1e-3 * (156.2 / 150) ** -4, rel=0.01)
    assert np.mean(power(following.noise) / radiometer) == pytest.approx(1, abs=0.02)
    assert np.mean(power(steady.noise)) == pytest.approx(1e-3, rel=0.02)


def test_crosstalk_is_a_fixed_spectrum_times_the_autocorrelations():
    sections = QUIET | {"band": {"channels": 256}}
    clean = night(**sections)
    leak = (night(**sections, crosstalk={"amplitude": 1e-3}).vis - clean.vis) / clean.autos[0]
    assert abs(leak - leak[:, :1]).max() < 1e-12
    assert power(leak).mean() == pytest.approx(2e-6, rel=0.25)
    shares = share_within(leak, -1200, -1000), share_within(leak, 1000, 1200)
    assert min(shares) > 0.3 and sum(shares) > 1 - 1e-6


def test_interference_comes_from_the_horizon_and_is_not_flagged():
    sections = QUIET | {"times": {"count": 100}, "foregrounds": {"power": 0}}
    transmitter = {"amplitude_Jy": 0.5, "channels": 7, "duty": 0.3, "azimuth_deg": 90}
    faulty = night(**sections, interference=transmitter)
    added = faulty.vis - night(**sections).vis
    is_on = abs(added[0, :, 7]) > 0.1
    assert 15 < is_on.sum() < 45 and not faulty.flags.any()
    expected = np.zeros((100, 32), complex)
    expected[is_on, 7] = 0.5 * np.exp(2j * np.pi * FREQ_HZ[7] * 29.2 / LIGHT_M_S)
    np.testing.assert_allclose(added[1], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["gains.antennas={antenna: 3}"], "antennas from 0 to 2"),
        (["gains.errors={nights: 1}"], "nights from 0 to 0"),
        (["gains.errors={delay_ns: smooth}"], "rough"),
        (["interference={amplitude_Jy: 1, channels: 48}"], "channels from 0 to 47"),
        (["coupling.amplitude=0.01", "array.baselines=2"], "leave array.baselines unset"),
        (["stack.inpaint_ns=2500"], "highest delay, 2500 ns"),
        (["stack.count_inpainted=true"], "needs inpaint_ns"),
    ],
)
def test_impossible_faults_get_one_message_and_no_files(tmp_path, capsys, overrides, message):
    sets = [f"--set={one}" for one in overrides]
    assert execute(["simulate", "-o", str(tmp_path / "x.uvh5"), *sets]) == 2
    assert message in " ".join(capsys.readouterr().err.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_coupling_agrees_with_hera_sim():
    pytest.importorskip("hera_sim")
    from benchmarks.hera_sim_coupling import differences

    assert max(differences(1e-4)) < 3e-4
