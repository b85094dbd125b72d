"""Each fault that is known to make a limit wrong, on a simulator that shares no code with ours."""

import pytest

from benchmarks.limits import ROWS, corrected, describe, run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ROWS)
def test_a_fault_is_corrected_or_named(name):
    outcome = run(ROWS[name])
    assert outcome.row.holds(outcome), describe(outcome)
    if outcome.row.holds is corrected:  # One bin's error alone would let a loss of a tenth pass.
        assert outcome.ratio == pytest.approx(1, abs=0.05), describe(outcome)
