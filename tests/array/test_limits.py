"""Each fault that is known to make a limit wrong, on a simulator that shares no code with ours."""

import pytest

from benchmarks.limits import OTHERS, ROWS, corrected, describe, run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ROWS)
def test_a_fault_is_corrected_or_named(name):
    outcome = run(ROWS[name])
    assert outcome.row.holds(outcome), describe(outcome)
    # One bin's error alone would let a loss of a tenth pass. The other rows change the array's
    # mean beam or gain, which no analysis can know.
    if outcome.row.holds is corrected and outcome.row not in OTHERS:
        assert outcome.ratio == pytest.approx(1, abs=0.05), describe(outcome)
