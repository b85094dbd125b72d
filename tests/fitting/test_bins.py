"""`eor.bin_width_ns`, from the config to the posterior."""

from dataclasses import replace

import numpy as np
import pytest

import hydra_mpi
from benchmarks.problems import correlation_times
from hydra_mpi import InputError
from hydra_mpi.config.values import validate
from hydra_mpi.fitting import check_model
from hydra_mpi.fitting.bins import delay_bins, suggested_width_ns
from hydra_mpi.search.modelling import build_model
from tests.fitting.systematics.synthetic import BIN_NS, normal, observe

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

#: Delays are 104 ns apart, up to 2500 ns.
BINNED = {"bin_width_ns": 650}
BIN_OF_DELAY = (abs(observe().delay_ns) // 650).astype(int)


def sample(baseline, draws=10, sampler=None, **sections):
    return hydra_mpi.sample(
        baseline.vis,
        baseline.freq_Hz,
        baseline.time_s,
        weights=baseline.weights,
        uvw_m=baseline.uvw_m,
        latitude_deg=baseline.latitude_deg,
        beam={"diameter_m": 14},
        sampler={"chains": 1, "draws": draws, "burn_in": 10, "seed": 1} | (sampler or {}),
        **sections,
    )


def with_eor(baseline, bandpower):
    """Add a white EoR that drifts as the baseline's kernel says."""
    basis, rng = build_model(baseline, validate({})).time_basis, np.random.default_rng(0)
    vectors = basis.segments[0].vectors
    eor = np.sqrt(bandpower) * basis.phase * (vectors @ normal(rng, vectors.shape[1], 48))
    return replace(baseline, vis=baseline.vis + eor)


def configured(**eor):
    return validate({"eor": BINNED | eor})


def test_bins_hold_both_signs_and_an_edge_belongs_to_the_upper_one():
    delay_ns = np.arange(-4, 4) * (0.1 + 0.2) * 1e3 / 3
    assert list(delay_bins(delay_ns, 200)) == [2, 1, 1, 0, 0, 0, 1, 1]
    assert list(delay_bins(delay_ns, 1e-320)) == [4, 3, 2, 1, 0, 1, 2, 3]
    assert not delay_bins(delay_ns, 1e300).any()
    assert suggested_width_ns(np.arange(-89, 90) * 57.2) == 400


@pytest.mark.parametrize("time_model", ["independent", "correlated"])
@pytest.mark.parametrize(
    "sampler",
    [{}, {"scheme": "gibbs"}, {"scheme": "map"}, {"fixed": {"bandpower": True}}],
    ids=str,
)
def test_every_scheme_gives_a_bin_one_band_power_near_the_truth(time_model, sampler):
    eor = BINNED | {"time_model": time_model}
    posterior = sample(with_eor(observe(eor=0.0, flagged=0), 9.0), sampler=sampler, eor=eor)
    np.testing.assert_array_equal(posterior.bandpower_bin, BIN_OF_DELAY)
    first = np.unique(BIN_OF_DELAY, return_index=True)[1]
    np.testing.assert_array_equal(
        posterior.bandpower, posterior.bandpower[..., first[BIN_OF_DELAY]]
    )
    # The truth is 9, and a bin holds about 20 independent samples.
    assert abs(np.log(posterior.median[first[1:]] / 9)).max() < 0.7


def test_bins_mix_far_below_the_noise_and_reach_it():
    baseline = observe(eor=0.0, flagged=0)
    tied, free = sample(baseline, 300, eor=BINNED), sample(baseline, 40)
    assert correlation_times(np.log(tied.bandpower[0])).max() < 3
    far, noise = BIN_OF_DELAY > 0, 1 / len(baseline.time_s)
    assert np.median(tied.upper_limit[far]) < 3 * noise < np.median(free.upper_limit[far]) / 5
    assert any("`eor.bin_width_ns: 620`" in text for text in free.warnings)
    assert not any("bin_width_ns" in text for text in tied.warnings)


def test_an_entry_of_by_delay_holds_for_the_bins_that_it_touches():
    entry = {"delay_ns": [700, 900], "prior": "log-uniform", "bounds": [20, 30]}
    posterior = sample(observe(), eor=BINNED | {"by_delay": entry})
    bounded = ((posterior.bandpower >= 20) & (posterior.bandpower <= 30)).all(axis=(0, 1))
    np.testing.assert_array_equal(bounded, BIN_OF_DELAY == 1)
    assert any(f"from {7 * BIN_NS:.0f} to {12 * BIN_NS:.0f} ns" in n for n in posterior.notices)
    whole = build_model(observe(), configured(by_delay=entry | {"delay_ns": [-650, 650]}))
    assert "prior_widened" not in [notice.kind for notice in whole.record.notices]


def test_a_bin_that_the_data_see_in_part_needs_no_upper_bound():
    basis = {"basis": "legendre", "modes": 1}
    unbounded = {"bounds": [0, np.inf]}
    check_model(observe(), validate({"foregrounds": basis, "eor": BINNED | unbounded}))
    with pytest.raises(InputError, match="no posterior"):
        check_model(observe(), validate({"foregrounds": basis, "eor": unbounded}))


def test_band_powers_are_held_by_bin_or_by_delay():
    def held(values):
        config = validate({"eor": BINNED, "sampler": {"fixed": {"bandpower": values}}})
        return build_model(observe(), config).fixed.bandpower

    np.testing.assert_array_equal(held([1, 2, 3, 4]), 1 + BIN_OF_DELAY)
    np.testing.assert_array_equal(held((1 + BIN_OF_DELAY).tolist()), 1 + BIN_OF_DELAY)
    np.testing.assert_array_equal(held(2), np.full(48, 2))
    with pytest.raises(InputError, match="differs between delays that share a bin"):
        held(list(range(1, 49)))
    with pytest.raises(InputError, match="each of the 4 bins"):
        held([1, 2])


def test_a_crowded_band_warns_of_the_log_uniform_prior_unless_it_is_binned():
    def warned(modes, **eor):
        model = build_model(observe(), validate({"foregrounds": {"modes": modes}, "eor": eor}))
        return "crowded_band" in [notice.kind for notice in model.record.notices]

    assert warned(24, prior="log-uniform")
    assert not warned(24, prior="log-uniform", **BINNED)
    assert not warned(8, prior="log-uniform")
    assert not warned(24)
