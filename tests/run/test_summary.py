import numpy as np

from hydra_mpi.checks.baseline import judged
from hydra_mpi.checks.remarks import MOST_KINDS
from hydra_mpi.commands.run.summary import MOST_REFLECTIONS, summary_lines
from hydra_mpi.data import Key
from hydra_mpi.results.baseline.summarise import summarise
from tests.results.made_up import configure, make_chain, make_posterior, make_record, write_run


def baseline(ant2, **options):
    return make_posterior(layout={"key": Key(0, ant2, "pI")}, seed=ant2, **options)


def test_a_good_run_has_a_short_summary_and_no_warning(tmp_path):
    lines = summary_lines(write_run(tmp_path, [baseline(1), baseline(2)]))
    assert "2 baselines, 2 chains of 200 draws" in lines[0]
    assert "Chi-square per sample 1.000; worst R-hat 1.0" in lines[1]
    assert "1 of 8 delays are foreground-dominated" in lines[2]
    assert lines[3].startswith("Limit: Δ² < (") and "No power is detected" in lines[3]
    assert lines[4:] == ["Units: P(k) is for the cosmology Planck18 and the beam of a 14 m dish."]


def test_each_fault_and_notice_is_said_once(tmp_path):
    posteriors = [
        baseline(n, notices=["Shared.", "Of the run.", f"{n * 500:,} were NaN."], **options)
        for n, options in enumerate([{}, {"chisq": 2}, {"chisq": 30}, {"length": 20}], start=1)
    ]
    run = write_run(tmp_path, posteriors, notices=["Of the run."])
    text = "\n".join(summary_lines(run))
    for words in ("Note: Shared.", "Of the run.", "were NaN", "poor fit", "not converged"):
        assert text.count(words) == 1
    worst = "2 of 4 baselines, such as (0, 3, pI): The chi-square per sample is 30,"
    assert worst in text
    assert "Warning (0, 4, pI): R-hat reaches" in text


def test_a_run_with_nothing_usable_gives_a_bounded_list_of_reasons(tmp_path):
    skipped = [(Key(0, n, "pI"), "all samples are flagged") for n in range(1, 1001)]
    skipped += [(Key(1, n, "pI"), "odd" + "!" * n) for n in range(2, 52)]
    lines = summary_lines(write_run(tmp_path, [], skipped=skipped))
    assert len(lines) == MOST_KINDS + 2
    assert lines[1] == (
        "Skipped for 1,000 of 1,050 baselines, such as (0, 1, pI): all samples are flagged"
    )


def test_the_plainest_reflections_are_described(tmp_path):
    config = configure(systematics={"reflections": [{"delay_ns": 3100, "width_ns": 100}]})
    layouts = [
        {"key": Key(0, n, "pI"), "freq_Hz": 150e6 + 1e5 * np.arange(32)} for n in range(1, 7)
    ]
    records = [make_record(config, **layout) for layout in layouts]
    chains = [make_chain(record, 50, seed) for seed, record in enumerate(records)]
    chains[4].draws["systematics"] += 5
    posteriors = [
        judged(summarise(r, [chain], config)) for r, chain in zip(records, chains, strict=True)
    ]
    lines = summary_lines(write_run(tmp_path, posteriors, config))
    lines = [line for line in lines if line.startswith("Reflection")]
    assert lines[0].startswith("Reflection (0, 5, pI): ")
    assert len(lines) == MOST_REFLECTIONS + 1
    assert f"{12 - MOST_REFLECTIONS} less significant" in lines[-1]
