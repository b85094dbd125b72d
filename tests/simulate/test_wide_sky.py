"""Diffuse emission, bright sources, dishes that differ, and the sky of flat band power."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import j1

from hydra_mpi.errors import InputError
from hydra_mpi.numerics import power, to_delay
from hydra_mpi.simulate.diffuse import diffuse_field
from hydra_mpi.simulate.eor import flat_sky, physical_eor
from hydra_mpi.simulate.rings import ring_pixels, rings, without_nyquist
from hydra_mpi.simulate.streams import Stream
from tests.simulate.making import observation

WIDE = {
    "array": {"antennas": [(0, 0), (7, 0), (14, 0)], "dish_diameter_m": 6},
    "band": {"start_MHz": 60, "channels": 4, "spacing_kHz": 2000},
    "times": {"count": 4, "step_s": 3000},
    "eor": {"sky": "physical"},
    "foregrounds": {"sources": 30, "diffuse_power": 50},
}
ERRORS = {"diameter_error": 0.05, "pointing_error_deg": 2, "position_error_m": 0.1}
SITE = {"latitude_deg": -30, "dish_diameter_m": 4}


def test_a_source_is_seen_through_each_dishs_own_sidelobes_until_it_sets():
    source = {"flux_Jy": 100, "hour_angle_deg": 62, "declination_deg": 0, "spectral_index": -1}
    sections = WIDE | {"foregrounds": {"power": 0, "bright": source}, "dishes": ERRORS}
    sections["array"] = WIDE["array"] | {"latitude_deg": 0}
    sky = observation(**sections).sky
    angle = np.radians(62) + 2 * np.pi * 3000 * np.arange(4)[:, None] / 86164.0905
    per_m = (60e6 + 2e6 * np.arange(4)) / 299_792_458

    def voltage(antenna):
        east, north = sky.dishes.pointing[antenna]
        x = np.pi * sky.dishes.diameter_m[antenna] * per_m * np.hypot(-np.sin(angle) - east, north)
        ahead_m = -np.sin(angle) * sky.dishes.positions_m[antenna, 0]
        return 2 * j1(x) / x * np.exp(-2j * np.pi * per_m * ahead_m)

    expected = 100 * per_m[0] / per_m * voltage(1) * voltage(2).conj() * (np.cos(angle) > 0)
    np.testing.assert_allclose(sky.foreground[2], expected, atol=1e-6)
    assert abs(expected[2]).max() > 0.01 and not expected[3].any()


@pytest.mark.parametrize("beam", ["airy", "gaussian"])
def test_dishes_that_hardly_differ_see_the_ideal_sky(beam):
    sections = WIDE | {"array": WIDE["array"] | {"beam": beam}}
    ideal, near, far = (
        observation(**sections, dishes={key: size * value for key, value in ERRORS.items()}).sky
        for size in (0, 1e-7, 1)
    )
    for name in ("eor", "foreground"):
        wanted, found, unlike = (np.array(getattr(sky, name)) for sky in (ideal, near, far))
        assert abs(found - wanted).max() < 1e-6 * abs(wanted).max()
        assert 1e-4 < power(unlike[0] - unlike[2]).sum() / power(wanted[0]).sum() < 0.5
    assert np.array_equal(far.bandpower, ideal.bandpower)


def test_diffuse_emission_is_the_direct_sum_over_a_positive_sky():
    observed = observation(**WIDE | {"foregrounds": {"power": 0, "diffuse_power": 50}})
    instrument, found = observed.instrument, np.array(observed.sky.foreground)
    pixels = ring_pixels(instrument, np.array([[14.0, 0, 0]]), "")
    field = diffuse_field(instrument.freq_Hz, pixels, Stream.DIFFUSE.of(0))
    direct = np.zeros((2, 4), complex)
    for ring in rings(instrument, pixels):
        # At the first time, pixel p is at the place of pixel −p.
        brightness = np.roll(field(ring)[:, ::-1], 1, axis=1)[:, ring.risen]
        assert (brightness > 0).all()
        turns = np.outer(instrument.freq_Hz, ring.directions[ring.risen, 0]) / 299_792_458
        for row, length_m in enumerate((7, 14)):
            direct[row] += np.sum(brightness * ring.beam * np.exp(2j * np.pi * length_m * turns), 1)
    ratio = found[:2, 0] / direct
    assert ratio == pytest.approx(np.full((2, 4), abs(ratio[0, 0])))
    assert power(found[0]).mean() == pytest.approx(50)


def test_a_reversed_baseline_sees_the_conjugate_of_the_diffuse_emission():
    array = WIDE["array"] | {"antennas": [(0, 0), (7, 0), (-7, 0)]}
    east, west, _ = observation(**WIDE | {"array": array}).sky.foreground
    np.testing.assert_allclose(east, west.conj(), atol=1e-10)


def test_autocorrelations_change_smoothly_by_the_stated_share():
    times = {"count": 60, "step_s": 120}
    autos = observation(times=times, autos={"variation": 0.2}, band={"channels": 3}).sky.autos
    assert np.ptp(autos, axis=0).max() == pytest.approx(0.2)
    assert autos.mean(axis=0) == pytest.approx(1)
    assert abs(np.diff(autos, 2, axis=0)).max() < 0.005


def test_the_flat_sky_has_unit_band_power_at_any_lsts_and_frequencies():
    uvw_m, freq_Hz = np.array([[5.0, 2, 0.3]]), 1e6 * np.array([60, 61, 63.5, 64, 70])
    lst_rad, rng = np.array([5.9, 0.5, 1.4, 3.3, 2.4, 4.6]), np.random.default_rng(0)
    vis = np.array([flat_sky(uvw_m, lst_rad, freq_Hz, rng, **SITE) for _ in range(60)])
    # 360 nearly independent samples have a standard deviation of 5%.
    for values in (vis, to_delay(vis)):
        assert power(values).mean(axis=(0, 1, 2)) == pytest.approx(np.ones(5), abs=0.18)
    assert power(vis).mean() == pytest.approx(1, abs=0.08)


def test_the_flat_sky_is_one_sky_across_calls_and_drifts_as_the_simulations_does():
    def sky(uvw_m, lst_rad, **more):
        arrays = np.array(uvw_m, float), np.array(lst_rad), 60e6 + 2e6 * np.arange(4)
        return flat_sky(*arrays, Stream.EOR.of(0), **SITE, **more)

    both = sky([[7, 0, 0], [14, 0, 0]], [0, 0.3, 1.1])
    later = sky([[-7, 0, 0]], [1.1 + 2 * np.pi, 0.3], longest_m=14)
    np.testing.assert_allclose(later[0].conj(), both[0, [2, 1]], atol=1e-10)
    sections = WIDE | {"array": WIDE["array"] | SITE, "eor": {"bandpower": 1}}
    observed = observation(**sections)
    same = sky([[14, 0, 0]], observed.instrument.rotation_rad)[0]
    rng = Stream.EOR.of(0)
    draws = SimpleNamespace(standard_normal=lambda size: without_nyquist(rng.standard_normal(size)))
    eor, _ = physical_eor(observed.settings.eor, observed.instrument, np.array([[14, 0, 0]]), draws)
    np.testing.assert_allclose(same, eor[0], atol=1e-10)
    with pytest.raises(InputError, match="finite"):
        sky([[7, 0, 0]], [np.nan])
