"""Which members there are, how they are grouped and batched, and which are left out."""

import shutil

import h5py
import numpy as np
import pytest

from hydra_mpi import open_spectrum
from hydra_mpi.data import Key
from hydra_mpi.errors import InputError
from hydra_mpi.results.spectrum.observed import Member
from hydra_mpi.workflow.loading import load_config
from hydra_mpi.workflow.spectrum.batches import make_batches
from hydra_mpi.workflow.spectrum.request import read_request
from tests.data.nightly import FIRST_NIGHT, times, write
from tests.spectrum.jobs import MEMBERS, PAIRS, add_night, assert_same, before_members, name


def request_of(job, *overrides):
    return read_request(*load_config([str(job.config)], None, overrides))


def names_of(job, *overrides):
    return [[one.name for one in group] for group in request_of(job, *overrides).members]


def with_pols(job, *pols):
    for night in (1, 2):
        add_night(job.folder, night, pols=pols)


def test_redundant_baselines_and_nights_are_one_group(finished):
    groups = [("0-1", "1-2", "2-3"), ("0-2", "1-3")]
    assert finished.members() == [[name(p, n) for p in pairs for n in (1, 2)] for pairs in groups]
    assert set(open_spectrum(finished.dir).nulls) == {"nights", "baselines", "times"}
    assert list(map(len, names_of(finished, "spectrum.redundancy_m=0"))) == [2] * 5


def test_the_form_of_the_files_plays_no_part(finished, job):
    for path in job.folder.glob("night-*"):
        path.unlink()
    for number, pair in enumerate(PAIRS):
        write(job.folder / f"night-{number}.uvh5", [times(2), times(1)], [pair[::-1]], channels=16)
    assert job.run() == 0
    assert_same(job.result(), finished.result())


@pytest.mark.parametrize(
    ("pattern", "left_out"),
    [
        (name("1-2", 2), [name("1-2", 2)]),
        (f"2-1-EE@{FIRST_NIGHT + 2}", [name("1-2", 2)]),
        ("3-1", [name("1-3", 1), name("1-3", 2)]),
        (FIRST_NIGHT + 1, [name(pair, 1) for pair in ("0-1", "0-2", "1-2", "1-3", "2-3")]),
    ],
)
def test_members_are_left_out_by_name(finished, pattern, left_out):
    kept = names_of(finished, f"spectrum.exclude=[{pattern}]")
    assert sorted(set(np.hstack(finished.members())) - set(np.hstack(kept))) == left_out


def test_a_name_that_matches_nothing_is_pointed_out(finished):
    assert "No member matches 7-8 " in " ".join(
        request_of(finished, "spectrum.exclude=7-8").notices
    )
    with pytest.raises(InputError, match="name a member as"):
        request_of(finished, "spectrum.exclude=[nonsense]")


def test_each_polarisation_is_a_group_and_aliases_count_once(job):
    with_pols(job, -5, -6)
    groups = request_of(job, "data.pol=[xx, nn, ee]").groups
    assert [group.pol for group in groups] == ["ee", "nn"] * 2


@pytest.mark.parametrize(
    ("pols", "cause"),
    [("[xx, xy]", "xy holds no Stokes I"), ("[pI, pQ]", "pQ holds no"), ("[pI, ee]", "twice")],
)
def test_polarisations_that_would_lower_the_limit_are_refused(job, pols, cause):
    with_pols(job, -5, -6, -7, -8)
    assert cause in job.refused(f"data.pol={pols}")


def test_a_cross_polarisation_is_read_in_its_groups_direction(job):
    positions = np.outer([0, 14.6, -14.6], [0, 1, 0])
    uvw = np.repeat(positions[1:, [1, 0, 2]], 16, axis=0)
    for night in (1, 2):
        options = {"antenna_positions": positions, "uvw_array": uvw, "pols": (-7, -8)}
        add_night(job.folder, night, [(0, 1), (0, 2)], **options)
    (members,) = request_of(job, "data.pol=xy").members
    assert {one.key[:2] for one in members} == {(0, 1), (2, 0)}


def test_bins_that_no_data_reach_are_refused_before_any_work(job):
    assert "no data reach" in job.refused("spectrum.delay_edges_ns=[800, 2600, 3000]")
    assert not job.dir.exists()


def test_a_night_given_again_under_another_date_counts_once(finished, job):
    again = add_night(job.folder, 3)
    with h5py.File(again, "r+") as file, h5py.File(job.folder / "night-1.uvh5") as original:
        file["Data/visdata"][...] = original["Data/visdata"][...]
    assert job.run() == 0
    assert (
        f"same visibilities as {name('0-1', 1)}" in open_spectrum(job.dir).left_out[name("0-1", 3)]
    )
    assert_same(job.result(), finished.result())
    assert job.reduced() == []
    shutil.copy(again, job.folder / "night-4.uvh5")
    assert "both hold" in job.refused()


def test_a_group_that_is_all_flagged_is_left_out(job):
    for night in (1, 2):
        with h5py.File(job.folder / f"night-{night}.uvh5", "r+") as file:
            file["Data/flags"][3 * 16 :] = True
    assert job.run() == 0
    assert list(map(len, job.members())) == [6]
    assert "flagged" in job.status()["left_out"][name("1-3", 2)] and name("0-2", 1) in job.out


def test_an_unreadable_member_is_reported_and_tried_again(finished, job):
    path = job.folder / "night-2.uvh5"
    with h5py.File(path, "r+") as file:
        vis = file["Data"].pop("visdata")[...]
        options = {"chunks": (16, 16, 1), "fletcher32": True}
        stored = file.create_dataset("Data/visdata", data=vis, **options)
        start = stored.id.get_chunk_info(0).byte_offset
    whole = path.read_bytes()
    path.write_bytes(whole[:start] + bytes(64) + whole[start + 64 :])
    assert len(job.reduced(status=3)) == MEMBERS - 1
    assert "cannot be read" in open_spectrum(job.dir).left_out[name("0-1", 2)]
    assert job.reduced(status=3) == []
    path.write_bytes(whole)
    assert set(job.reduced("--overwrite")) == {name("0-1", 2), name("2-3", 2)}
    assert_same(job.result(), finished.result())


def test_an_unreadable_file_is_reported_and_the_rest_finish(finished, job):
    path = add_night(job.folder, 3)
    path.write_bytes(path.read_bytes()[:3000])
    assert job.run() == 3
    assert "night-3.uvh5: cannot be read" in job.out
    assert_same(job.result(), finished.result())


def test_a_member_whose_algebra_fails_does_not_stop_the_rest(job):
    with before_members(lambda count: np.linalg.cholesky([[count - 1.5]])):
        assert job.run() == 3
    assert sum(map(len, job.members())) == MEMBERS - 1
    assert "LinAlgError" in str(job.status()["left_out"])


def test_with_no_usable_member_a_corrected_config_is_taken(job):
    assert job.run("foregrounds.modes=16") == 2
    assert "foreground" in job.err and job.err.count("\n") == 1
    assert job.run() == 0


def members_of(baselines, nights):
    pairs = [(0, antenna) for antenna in baselines]
    return [Member(f"{p}@{n}", Key(*p, "xx"), n) for p in pairs for n in nights]


def test_a_new_night_only_lengthens_batches():
    old = members_of(range(2, 40), [5, 6, 8])
    before = make_batches(0, old, [5, 6, 8], 1000)
    after = make_batches(0, old + members_of(range(1, 30), [7]), [5, 6, 8, 7], 1000)
    by_first = {batch.members[0]: batch for batch in after}
    for batch in before:
        longer = by_first[batch.members[0]]
        assert longer.members[: len(batch.members)] == batch.members and longer[2:] == batch[2:]


def test_large_sums_take_few_files_and_a_large_group_many_tasks():
    batches = make_batches(0, members_of(range(1, 321), [1, 2]), [1, 2], 200_000_000)
    assert len(batches) == 12 and sum(len(batch.members) for batch in batches) == 640
