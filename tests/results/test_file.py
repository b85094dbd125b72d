import pickle

import h5py
import numpy as np
import pytest

from hydra_mpi import InputError, open_run
from hydra_mpi.checks.baseline import failed_checks
from hydra_mpi.data import Key
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.results import Posterior
from hydra_mpi.results.baseline.file import PosteriorWriter
from tests.results.made_up import (
    RUN_FACTS,
    configure,
    files_limited_to,
    make_posterior,
    write_run,
)

PUBLIC = [name for name in vars(Posterior) if name[0] != "_" and name != "record"]


def renamed(posterior, key):
    return Posterior(
        posterior._arrays, posterior._facts | {"record": posterior.facts | {"key": key}}
    )


@pytest.fixture(scope="module")
def posterior():
    return make_posterior()


def test_everything_comes_back_from_the_file(tmp_path):
    config = configure(output={"fields_every": 50}, cosmology="WMAP9")
    original = make_posterior(
        config, notices=["σ is odd.", Notice("mind", Severity.TOO_LOW, "Mind {x}.")(x=1.5)]
    )
    run = write_run(tmp_path, [original], config)
    assert run.config == config
    assert run.facts == RUN_FACTS
    for stored in (run[0, 1, "pI"], pickle.loads(pickle.dumps(run[0, 1, "pI"]))):
        for name in PUBLIC:
            if not callable(value := getattr(original, name)):
                np.testing.assert_equal(getattr(stored, name), value, err_msg=name)
        np.testing.assert_equal(stored.record.arrays, original.record.arrays)
    assert stored.prior_limited.dtype == bool


def test_the_table_and_spectra_follow_the_sorted_keys(tmp_path):
    posteriors = {
        Key(*key): make_posterior(
            layout={"key": Key(*key), "freq_Hz": 150e6 + 1e5 * np.arange(channels)}, chisq=chisq
        )
        for key, channels, chisq in [
            ((10, 11, "pI"), 8, 1),
            ((2, 3, "yy"), 9, 2),
            ((2, 3, "xx"), 7, 1),
        ]
    }
    run = write_run(tmp_path, posteriors.values())
    assert list(run) == sorted(posteriors)
    assert list(run.table["poor_fit"]) == [False, True, False]
    for key, row, spectrum in zip(run, run.table, run.spectra(), strict=True):
        expected = posteriors[key]
        assert (row["ant1"], row["ant2"], row["pol"], row["length_m"]) == (*key, 15)
        assert row["rhat"] == max(*expected.rhat, *expected.systematics_rhat)
        assert row["ess_tail"] == min(*expected.ess_tail, *expected.systematics_ess_tail)
        assert row["warnings"] == expected.warnings
        assert np.array_equal(spectrum["upper_limit"], expected.upper_limit)


def test_more_baselines_than_the_writer_buffers(tmp_path, posterior, monkeypatch):
    monkeypatch.setattr("hydra_mpi.results.baseline.file._BUFFERED", 4)
    keys = [(0, ant2, "pI") for ant2 in range(10, 0, -1)]
    run = write_run(tmp_path, (renamed(posterior, key) for key in keys))
    assert list(run.table["ant2"]) == list(range(1, 11))
    assert sum(len(spectrum) for spectrum in run.spectra()) == 10 * 8


def test_only_what_is_used_is_read(tmp_path, posterior):
    write_run(tmp_path, [posterior])
    with h5py.File(tmp_path / "posterior.h5", "r+") as file:
        del file["baselines/0_1_pI/bandpower"]
    stored = open_run(tmp_path)[0, 1, "pI"]
    assert np.array_equal(stored.upper_limit_mK2, posterior.upper_limit_mK2)
    with pytest.raises(InputError, match="hydra-mpi gather"):
        _ = stored.bandpower


def test_a_key_that_is_absent_says_why(tmp_path, posterior):
    with PosteriorWriter(tmp_path / "posterior.h5", RUN_FACTS, configure()) as writer:
        writer.add(posterior, failed_checks(posterior))
        writer.skip((0, 2, "pI"), "all samples are flagged")
        writer.fail((0, 3, "pI"), 1, "bad byte \0 in caf\udce9")
        writer.missing((0, 4, "pI"), "no draws yet")
    run = open_run(tmp_path / "posterior.h5")
    assert run.skipped == {(0, 2, "pI"): "all samples are flagged"}
    assert run.failed == {(0, 3, "pI"): {1: r"bad byte \0 in caf\udce9"}}
    assert run.missing == {(0, 4, "pI"): "no draws yet"}
    assert (0, 2, "pI") not in run
    assert run.get((0, 2, "pI")) is None
    for key, words in {
        (0, 2, "pI"): "skipped: all samples",
        (0, 3, "pI"): "failed: bad byte",
        (0, 4, "pI"): "not finished",
        (1, 0): r"such as \(0, 1, .?'pI",
        0: r"\(ant1, ant2, pol\)",
    }.items():
        with pytest.raises(KeyError, match=words):
            run[key]


def test_a_failed_gather_leaves_the_earlier_file_and_nothing_else(tmp_path, posterior):
    write_run(tmp_path, [posterior])
    before = (tmp_path / "posterior.h5").read_bytes()
    (tmp_path / ".posterior.h5.killed.partial").write_text("left by a kill")

    for size in (1000, len(before) // 2, len(before) - 1000):
        with files_limited_to(size), pytest.raises(InputError, match="size limit"):
            write_run(tmp_path, [posterior])
    with pytest.raises(AttributeError):
        write_run(tmp_path, [posterior, None])
    assert [path.name for path in tmp_path.iterdir()] == ["posterior.h5"]
    assert (tmp_path / "posterior.h5").read_bytes() == before


def test_two_gathers_at_once_both_finish(tmp_path, posterior):
    with PosteriorWriter(tmp_path / "posterior.h5", RUN_FACTS, configure()) as slower:
        assert len(write_run(tmp_path, [])) == 0
        slower.add(posterior, failed_checks(posterior))
    assert len(open_run(tmp_path)) == 1


def test_an_open_run_outlives_the_next_gather(tmp_path, posterior):
    earlier = write_run(tmp_path, [posterior])[0, 1, "pI"]
    later = write_run(tmp_path, [make_posterior(length=20)])[0, 1, "pI"]
    assert (earlier.chisq.shape, later.chisq.shape) == ((2, 200), (2, 20))


def test_what_is_not_a_posterior_is_refused(tmp_path, posterior):
    def refused(words):
        with pytest.raises(InputError, match=words):
            open_run(tmp_path / "run")

    path = tmp_path / "run" / "posterior.h5"
    refused("does not exist")
    path.parent.mkdir()
    refused("hydra-mpi gather")
    h5py.File(path, "w").close()
    refused("not a hydra-mpi posterior")
    write_run(path.parent, [posterior])
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    refused("version 99, from a newer hydra-mpi")
    path.write_bytes(path.read_bytes()[:5000])
    refused("cannot be read as a posterior")
