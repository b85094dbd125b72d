import numpy as np
import pytest
from scipy.constants import speed_of_light
from scipy.spatial.transform import Rotation
from scipy.special import j1

from hydra_mpi.data.baseline import Key, Layout
from hydra_mpi.fitting.kernel.basis import (
    SIDELOBE_RANK,
    choose_rank,
    eigenmodes,
    expand,
    independent_samples,
    split,
)
from hydra_mpi.model.beam import dish_beam
from hydra_mpi.model.kernel import SIDEREAL_RATE_RAD_S, BaselineGeometry, Kernel

LATITUDE_RAD = np.radians(-30.72)
WAVELENGTH_M = 2.0


def layout(time_s, freq_Hz=(149e6, 150e6, 151e6)):
    return Layout(key=Key(0, 1, "pI"), freq_Hz=np.array(freq_Hz), time_s=np.array(time_s, float))


def covariance(basis, channel):
    """The (time, time) covariance that a basis gives one channel."""
    vectors = basis.phase[:, channel % basis.phase.shape[1], None] * basis.segments[0].vectors
    return vectors @ vectors.conj().T


def over_the_sphere(beam, uvw, lags_s):
    """`C(lag)` as an integral over a white sky, by turning each direction about the pole."""
    angle, azimuth = np.meshgrid((np.arange(300) + 0.5) * np.pi / 600, np.arange(160) * np.pi / 80)
    ring = np.sin(angle).ravel()
    now = np.column_stack(
        [ring * np.sin(azimuth).ravel(), ring * np.cos(azimuth).ravel(), np.cos(angle).ravel()]
    )
    pole = np.array([0, np.cos(LATITUDE_RAD), np.sin(LATITUDE_RAD)])
    values = []
    for lag_s in [0, *lags_s]:
        later = Rotation.from_rotvec(-SIDEREAL_RATE_RAD_S * lag_s * pole).apply(now)
        seen = beam(np.arccos(later[:, 2].clip(max=1))) * (later[:, 2] > 0) * beam(angle.ravel())
        values.append(np.sum(ring * seen * np.exp(2j * np.pi * (later - now) @ uvw)))
    return np.array(values[1:]) / values[0]


@pytest.mark.parametrize("uvw_m", [(15, 0, 0), (0, 15, 0), (-70, 70, 0), (0, 100, 20)])
def test_the_kernel_matches_an_integral_over_a_gaussian_beam(uvw_m):
    geometry = BaselineGeometry(np.array(uvw_m) / WAVELENGTH_M, LATITUDE_RAD)
    sigma_rad = dish_beam(14, speed_of_light / WAVELENGTH_M).sigma_rad
    width_s = geometry.width_s(sigma_rad)
    lags_s = width_s * np.array([0.3, 1, 2])
    expected = over_the_sphere(lambda a: np.exp(-(a**2) / 2 / sigma_rad**2), geometry.uvw, lags_s)
    kernel = np.exp(-((lags_s / width_s) ** 2) / 2 + 2j * np.pi * geometry.fringe_rate_Hz * lags_s)
    assert abs(kernel) == pytest.approx(abs(expected), abs=0.005)
    # The rate is the zenith's. That across the beam, and along a curved track, is a little lower.
    turned_rad = 2 * np.pi * abs(geometry.fringe_rate_Hz) * lags_s
    assert (abs(np.angle(kernel / expected)) < 0.006 * turned_rad + 0.002).all()


@pytest.mark.parametrize("uvw_m", [(15, 0, 0), (-70, 70, 0)])
def test_the_kernel_with_sidelobes_matches_an_integral_over_an_airy_beam(uvw_m):
    def airy(angle):
        x = np.pi * 7 * np.sin(angle)
        return (2 * j1(x) / x) ** 2

    geometry = BaselineGeometry(np.array(uvw_m) / WAVELENGTH_M, LATITUDE_RAD)
    lags_s = np.array([0, 100, 400, 1500])
    expected = over_the_sphere(airy, geometry.uvw, lags_s)
    expected = (expected * np.exp(-2j * np.pi * geometry.fringe_rate_Hz * lags_s)).real
    kernel = Kernel(geometry.width_s(1.03 / 7 / 2.355), 0, geometry.airy_spectrum(7))
    assert kernel.envelope(lags_s)[0] == pytest.approx(expected, abs=3e-4)
    assert Kernel(kernel.width_s, 0).envelope(lags_s)[0] != pytest.approx(expected, abs=1e-2)


def test_the_papers_baseline():
    geometry = BaselineGeometry(np.array([14.6, 0, 0]) * 105e6 / speed_of_light, LATITUDE_RAD)
    assert geometry.fringe_rate_Hz == pytest.approx(-0.32e-3, rel=0.01)
    assert geometry.width_s(dish_beam(14, 105e6).sigma_rad) == pytest.approx(1990, rel=0.01)


@pytest.mark.parametrize("length_m", [15, 100, 1000])
def test_no_dish_that_fits_on_a_baseline_gives_less_than_the_shortest_width(length_m):
    geometry = BaselineGeometry(np.array([0.6, 0.8, 0]) * length_m / WAVELENGTH_M, LATITUDE_RAD)
    diameters_m = np.linspace(2, min(length_m, 60), 30)
    widths_s = [geometry.width_s(dish_beam(size, 150e6).sigma_rad) for size in diameters_m]
    assert 0.8 * min(widths_s) < geometry.shortest_width_s() < min(widths_s)


@pytest.mark.parametrize("peak_snr", [1e-3, 1e2, 1e6, 1e10])
def test_the_rank_is_the_smallest_that_leaves_out_only_what_is_under_the_noise(peak_snr):
    time_s = np.sort(np.random.default_rng(0).uniform(0, 3000, 50))
    envelope = np.exp(-(((time_s[:, None] - time_s) / 1000) ** 2) / 2)
    values = np.linalg.eigvalsh(envelope)[::-1]
    vectors = expand(Kernel(1000, 0), layout(time_s), peak_snr, 4).segments[0].vectors
    rank = next(r for r in range(3, 50) if values[r] * peak_snr < 0.01)
    assert vectors.T @ vectors == pytest.approx(np.diag(values[:rank]), abs=1e-12)
    assert np.linalg.norm(vectors @ vectors.T - envelope, 2) < 0.01 / peak_snr + 1e-13


def test_an_infinite_bound_stops_at_round_off():
    vectors = expand(Kernel(1000, 0), layout(np.arange(100) * 30), np.inf, 4).segments[0].vectors
    assert 12 < vectors.shape[1] < 20
    assert np.sum(vectors**2, axis=1) == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("times", [1, 2, 5])
def test_a_short_span_keeps_the_least_rank(times):
    (segment,) = expand(Kernel(2000, 1e-3), layout(np.arange(times) * 0.1), 1e4, 4).segments
    assert segment.vectors.shape == (times, min(times, 3))
    assert np.sum(segment.vectors**2, axis=0).min() > 0


def test_segments_end_at_gaps_and_share_a_long_span_evenly():
    time = np.concatenate([np.arange(91) / 10, [12.5], 20 + np.arange(5)])
    assert [(one.start, one.stop) for one in split(time, 4)] == [
        (0, 30), (30, 60), (60, 91), (91, 92), (92, 97),
    ]  # fmt: skip


def test_a_small_spread_of_fringe_rate_widens_the_kernel_to_the_bands_mean():
    freq_Hz, time_s = np.linspace(140e6, 160e6, 21), np.arange(30) * 100.0
    basis = expand(Kernel(1000, -9e-4), layout(time_s, freq_Hz), 1e8, 4)
    lags_s = time_s[:, None, None] - time_s[:, None]
    exact = np.exp(-((lags_s / 1000) ** 2) / 2 - 2j * np.pi * 9e-4 * freq_Hz / 150e6 * lags_s)
    assert basis.phase.shape == (30, 1)
    assert covariance(basis, 0) == pytest.approx(exact.mean(axis=-1), abs=1e-3)
    assert exact[..., 10] != pytest.approx(exact.mean(axis=-1), abs=1e-2)


def test_a_large_spread_gives_each_channel_its_own_rate():
    freq_Hz, time_s = np.linspace(140e6, 160e6, 21), np.arange(30) * 100.0
    basis = expand(Kernel(1000, -3e-3), layout(time_s, freq_Hz), 1e8, 4)
    lags_s = time_s[:, None] - time_s
    for channel in (0, 20):
        rate_Hz = -3e-3 * freq_Hz[channel] / 150e6
        exact = np.exp(-((lags_s / 1000) ** 2) / 2 + 2j * np.pi * rate_Hz * lags_s)
        assert covariance(basis, channel) == pytest.approx(exact, abs=1e-9)


def test_sidelobes_shorten_the_segments_to_keep_the_rank():
    geometry = BaselineGeometry(np.array([50.0, 0, 0]), LATITUDE_RAD)
    kernel = Kernel(950, geometry.fringe_rate_Hz, geometry.airy_spectrum(7))
    time_s, wide_band_Hz = np.arange(90) * 40, np.linspace(149e6, 151e6, 100)
    assert len(expand(kernel, layout(time_s), 1e7, 4).segments) == 1
    segments = expand(kernel, layout(time_s, wide_band_Hz), 1e7, 4).segments
    assert len(segments) > 1
    for segment in segments:
        assert segment.vectors.shape[1] <= SIDELOBE_RANK
        assert np.sum(segment.vectors**2, axis=1) == pytest.approx(1)


def test_independent_samples_count_only_the_observed_times():
    time_s, observed = np.arange(60) * 100.0, np.arange(60) % 7 < 3
    values = np.linalg.eigvalsh(Kernel(900, 0).envelope(time_s[observed]))
    expected = values.sum() ** 2 / np.sum(values**2)
    assert independent_samples(Kernel(900, 0), time_s, observed) == pytest.approx(expected)


@pytest.mark.parametrize(("span_widths", "snr"), [(0.5, 0.1), (0.5, 100), (4, 0.1), (4, 100)])
def test_upper_limits_are_those_of_the_full_rank_however_far_the_bound(span_widths, snr):
    grid = np.geomspace(1e-6, 1e8, 8000)
    values, _ = eigenmodes(Kernel(1, 0), np.linspace(0, span_widths, 60))
    powers = np.random.default_rng(0).exponential(1 + snr * values, (50, len(values))).T

    def limits(rank):
        variance = 1 + grid[:, None] * values[:rank]
        ln_mass = np.log(grid / variance.prod(axis=1))[:, None] - (1 / variance) @ powers[:rank]
        below = np.cumsum(np.exp(ln_mass - ln_mass.max(axis=0)), axis=0)
        return grid[np.argmax(below > 0.95 * below[-1], axis=0)]

    assert limits(choose_rank(values, 1e4)) == pytest.approx(limits(20), rel=0.01)
    assert limits(1) != pytest.approx(limits(20), rel=0.5)
