import numpy as np
import pytest

from hydra_mpi.plots.transforms import delay_power, fringe_rates_mHz, taper, to_delay_fringe


def noise(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.mark.parametrize("shape", [(12, 9), (7, 10), (1, 8)])
def test_an_even_grid_gives_the_tapered_fft(shape):
    field = noise(*shape)
    window = np.outer(*map(taper, shape))
    expected = np.fft.fftshift(np.fft.fft2(field * window, norm="ortho"))
    np.testing.assert_allclose(to_delay_fringe(field, 40.0 * np.arange(shape[0])), expected)


def test_the_taper_keeps_the_power_of_noise():
    assert delay_power(noise(400, 30)).mean() == pytest.approx(1, rel=0.05)


def test_a_mode_lands_at_its_own_signs_across_a_gap():
    time_s = 10.0 * np.r_[0:30, 45:80]
    field = np.exp(2j * np.pi * (-0.0125 * time_s[:, None] + 3 * np.arange(16) / 16))
    rate, delay = np.unravel_index(abs(to_delay_fringe(field, time_s)).argmax(), (80, 16))
    assert fringe_rates_mHz(time_s)[rate] == pytest.approx(-12.5)
    assert delay - 8 == 3


def test_gaps_and_lost_times_do_not_smear_a_bright_sky():
    time_s = 10.0 * np.r_[0:30, 45:80]
    field = np.ones((len(time_s), 8), complex)
    field[12] = np.nan
    spectrum = abs(to_delay_fringe(field, time_s))
    assert spectrum[abs(fringe_rates_mHz(time_s)) > 20].max() < 1e-3 * spectrum.max()


def test_nights_apart_do_not_make_a_huge_grid():
    assert len(fringe_rates_mHz(np.r_[0:100:10, 1e6 : 1e6 + 100 : 10])) <= 80
