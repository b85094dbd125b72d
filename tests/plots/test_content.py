"""What the figures draw is what the posterior holds."""

import numpy as np
import pytest
from matplotlib.path import Path

from hydra_mpi import plots
from hydra_mpi.plots.amplitudes import density_levels
from hydra_mpi.plots.transforms import taper
from tests.plots import making


def labelled(artists, label):
    return next(artist for artist in artists if artist.get_label() == label)


def panel(figure, title):
    axes = next(axes for axes in figure.axes if axes.get_title() == title)
    return axes.collections[0].get_array()


@pytest.mark.parametrize("units", ["data", "mK2"])
def test_the_spectrum_has_95_percent_intervals_the_truth_and_the_shading(units):
    posterior, truth = making.ordinary()
    axes = plots.delay_spectrum(posterior, truth, units=units).axes[0]
    draws = posterior.power_mK2 if units == "mK2" else posterior.bandpower
    solid = ~posterior.foreground_dominated & posterior.detected
    bars = np.array(axes.containers[0].lines[2][0].get_segments())
    np.testing.assert_allclose(bars[:, 0, 0], posterior.delay_ns[solid])
    expected = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    np.testing.assert_allclose(bars[:, :, 1].T, expected[:, solid])
    scale = draws[0, 0, 0] / posterior.bandpower[0, 0, 0]
    np.testing.assert_allclose(labelled(axes.lines, "True spectrum").get_ydata(), 0.01 * scale)
    assert ("mK²" if units == "mK2" else "Jy²") in axes.get_ylabel()

    def covered(label):
        box = labelled(axes.patches, label).get_bbox()
        return (box.x0 < posterior.delay_ns) & (posterior.delay_ns < box.x1)

    np.testing.assert_array_equal(covered("Foreground-dominated"), posterior.foreground_dominated)
    np.testing.assert_allclose(posterior.delay_ns[covered("Systematics")], [1000, 1200])


def test_noise_is_drawn_as_limits_beside_its_thermal_error():
    posterior = making.sampled(making.simulated(eor={"bandpower": 1e-12})[0])
    clear = ~posterior.foreground_dominated
    axes = plots.delay_spectrum(posterior).axes[0]
    assert not axes.containers
    arrows = labelled(axes.lines, "95% upper limit")
    np.testing.assert_allclose(arrows.get_ydata(), posterior.upper_limit[clear])
    noise = labelled(axes.lines, "Thermal error, 1 σ").get_ydata()
    np.testing.assert_allclose(noise, posterior.noise_bandpower[clear & (posterior.delay_ns > 0)])

    arrows = labelled(plots.delta2_spectrum(posterior).axes[0].lines, "95% upper limit")
    np.testing.assert_allclose(arrows.get_xdata(), posterior.k[clear])
    np.testing.assert_allclose(arrows.get_ydata(), posterior.upper_limit_delta2_mK2[clear])


def test_maps_zoom_to_the_fringe_rates_of_the_sky():
    sections = {"times": {"count": 60, "step_s": 10}, "systematics": {"reflections": []}}
    baseline, _ = making.simulated(eor={"bandpower": 1e-12}, **sections)
    figure = plots.data_maps(making.sampled(baseline, systematics={}))
    assert 3 < figure.axes[0].get_ylim()[1] < 15  # Of 50 mHz.


def test_uncalibrated_data_keep_their_units():
    figure = plots.delay_spectrum(making.bare()[0], units="mK2")
    assert "data units" in figure.axes[0].get_ylabel()
    assert "no cosmological units" in figure.get_suptitle()


def test_the_skys_spread_is_that_of_the_transformed_draws():
    posterior, truth = making.ordinary()
    basis = posterior.record.arrays["foreground_basis"]
    skies = posterior.eor + np.einsum("fm,cktm->cktf", basis, posterior.foreground_amplitudes)
    window = np.outer(*map(taper, posterior.vis.shape))
    spread = np.fft.fftshift(np.fft.fft2(skies * window, norm="ortho").std(axis=(0, 1)))
    drawn = panel(plots.sky_recovery(posterior, truth), "Std. deviation")
    np.testing.assert_allclose(drawn, spread, rtol=0.12)


def test_residuals_are_truth_minus_mean_and_the_noise_is_noise():
    posterior, truth = making.ordinary()
    figure = plots.residuals(posterior, truth)
    np.testing.assert_allclose(panel(figure, "EoR error"), (truth.eor - posterior.eor_mean).real)
    noise = panel(figure, "Noise")
    np.testing.assert_array_equal(noise.mask, posterior.weights == 0)
    assert noise.var() == pytest.approx(truth.noise_variance / 2, rel=0.25)


def test_the_correlation_pairs_each_field_draw_with_its_own_amplitudes():
    posterior, _ = making.ordinary()
    a = posterior.foreground_amplitudes[:, :, 5, 2].ravel()
    b = posterior.systematics[:, ::4, 1].ravel()
    a, b = a - a.mean(), b - b.mean()
    matrix = plots.correlation(posterior, time=5).axes[0].images[0].get_array()
    assert matrix[2, -1] == pytest.approx(
        abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)
    )


def test_contours_hold_their_share_of_a_thin_gaussian():
    from contourpy import contour_generator

    rng = np.random.default_rng(0)
    covariance = [[1, 0.0999], [0.0999, 0.01]]
    drawn, fresh = (rng.multivariate_normal([4, 3], covariance, n) for n in (4000, 20000))
    across, up, density, levels = density_levels(*drawn.T, [0.683, 0.954])
    for level, share in zip(levels, [0.954, 0.683], strict=True):
        outline = max(contour_generator(across, up, density).lines(level), key=len)
        assert Path(outline).contains_points(fresh).mean() == pytest.approx(share, abs=0.025)


def test_the_table_has_each_amplitude_and_the_slowest_band_power():
    posterior, _ = making.ordinary()
    texts = [text.get_text() for text in plots.mixing_table(posterior).axes[0].texts]
    times = [*posterior.systematics_correlation_time, posterior.correlation_time.max()]
    assert texts[8::6] == [f"{time:.1f}" for time in times]


def test_what_cannot_be_drawn_says_what_it_needs():
    baseline, _ = making.simulated()
    short = {"chains": 1, "draws": 10, "burn_in": 0, "seed": 1}
    without_fields = making.sampled(baseline, sampler=short, output={})
    for draw in (plots.correlation, plots.sky_recovery):
        assert any("output.fields_every" in text.get_text() for text in draw(without_fields).texts)
    assert "no systematics" in plots.corner(making.bare()[0]).excuse
    for draw in (plots.traces, plots.correlation, plots.mixing_table):
        assert "MAP" in draw(making.peak()[0]).excuse
