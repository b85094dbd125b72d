from types import SimpleNamespace

import numpy as np
import pytest

from hydra_mpi.numerics import power, to_delay
from hydra_mpi.simulate.stack import inpaint
from tests.simulate.making import observation

SECTIONS = {
    "array": {"antennas": 2},
    "band": {"channels": 64, "spacing_kHz": 122},
    "times": {"count": 60},
    "flags": {"fraction": 0.1},
}


def test_inpainting_loses_the_signal_at_high_delay_and_keeping_the_flags_does_not():
    sections = SECTIONS | {"eor": {"sky": "independent", "bandpower": 1}}
    high = abs(np.arange(64) - 32) > 12
    kept, stacks = {}, {}
    for delay_ns in (None, 500):
        observed = observation(**sections, stack={"nights": 10, "inpaint_ns": delay_ns})
        stacks[delay_ns] = stack = observed.stacked(0)
        eor = to_delay(observed.sky.eor[0])[:, high]
        seen = to_delay(stack.vis[0] - observed.sky.foreground[0])[:, high]
        kept[delay_ns] = np.vdot(eor, seen).real / power(eor).sum()
    assert kept[None] == pytest.approx(1, abs=0.002)
    # With a share f of real nights and l = 2 τ Δν, it is about f − (1 − f) l / (1 − l).
    assert kept[500] == pytest.approx(0.9 - 0.1 * 0.122 / 0.878, abs=0.025)
    assert np.array_equal(stacks[500].counts, stacks[None].counts)
    assert stacks[500].counts.mean() == pytest.approx(9, abs=0.1)
    assert not stacks[500].flags.any()
    assert np.mean(power(stacks[None].noise) * stacks[None].counts) == pytest.approx(1e-3, rel=0.06)


def test_inpainting_restores_foregrounds_but_not_a_whole_integration():
    sections = SECTIONS | {"flags": {"fraction": 0.1, "times": 4, "channels": 20}}
    sections["eor"] = {"sky": "independent", "bandpower": 0}
    observed = observation(**sections, stack={"inpaint_ns": 500})
    stack, painted = observed.stacked(0), observed.night(0).flags[0]
    assert np.flatnonzero(stack.flags[0].any(axis=1)).tolist() == [4]
    assert np.array_equal(stack.counts[0] == 0, painted)
    error = (stack.vis[0] - observed.sky.foreground[0])[painted & ~stack.flags[0]]
    assert power(error).mean() < 3e-3 < 1 < power(observed.sky.foreground[0]).mean()
    hidden = observation(**sections, stack={"inpaint_ns": 500, "count_inpainted": True}).stacked(0)
    assert np.array_equal(hidden.counts, ~stack.flags)


@pytest.mark.slow
@pytest.mark.parametrize("delay_ns", [None, 500])
def test_a_stack_is_what_hera_cal_makes_of_its_nights(delay_ns):
    binning = pytest.importorskip("hera_cal.lst_stack.binning")
    sections = SECTIONS | {"flags": {"fraction": 0.3, "times": 4}}
    sections["gains"] = {"errors": {"amplitude": 0.1, "per": "night"}}
    observed = observation(**sections, stack={"nights": 3, "inpaint_ns": delay_ns})
    nights, freq_Hz = [observed.night(n) for n in (3, 4, 5)], observed.instrument.freq_Hz

    def by_lst(arrays):
        return np.array(arrays).transpose(2, 0, 3, 1)

    flags = by_lst([night.flags for night in nights])
    painted = flags & ~flags.all(axis=2, keepdims=True) & bool(delay_ns)
    stacker = SimpleNamespace(
        bin_lst=range(60),
        hd=SimpleNamespace(freqs=freq_Hz, pols=["pI"]),
        data=by_lst([inpaint(n, freq_Hz, delay_ns) if delay_ns else n.vis for n in nights]),
        flags=flags & ~painted,
        nsamples=np.ones(flags.shape),
        where_inpainted=painted,
    )
    theirs = binning.SingleBaselineStacker.average_over_nights(stacker)
    ours = observed.stacked(1)
    for mine, other in zip((ours.vis, ours.flags, ours.counts), theirs, strict=True):
        np.testing.assert_allclose(mine[0], other[..., 0], atol=1e-10)
