"""Any mixture of forms, split over any files, gives the result of the same data saved plainly."""

from itertools import product

import numpy as np
import pytest
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st

from tests.data import forms
from tests.data.forms import assert_same, load_all, part

WHOLE_FORMS = [forms.junk_under_flags, forms.lst_crosses_zero, forms.dates_jump]
FILE_FORMS = [forms.conjugated, forms.descending, forms.shuffled, forms.mirrored]
# Each example writes files, so shrinking a failure would take many minutes.
SETTINGS = settings(deadline=None, database=None, phases=[Phase.generate])
mixtures = given(
    numbers=st.integers(0, 2**16),
    whole=st.lists(st.sampled_from(WHOLE_FORMS), unique=True),
    each=st.lists(st.lists(st.sampled_from(FILE_FORMS), unique=True), min_size=4, max_size=4),
    splits=st.lists(st.sampled_from(["blt_inds", "freq_chans", "pols"]), unique=True, max_size=2),
    phased=st.booleans(),
    old=st.booleans(),
    holes=st.booleans(),
)


def check_mixture(folder, numbers, whole, each, splits, phased, old, holes):
    rng = np.random.default_rng(numbers)
    data = forms.clean()
    data.flag_array[:] = rng.random(data.flag_array.shape) < 0.04
    data.nsample_array[:] = rng.choice([0.5, 1, 3], data.nsample_array.shape)
    channels = np.arange(forms.CHANNELS)
    if holes:
        channels = np.delete(channels, rng.integers(1, forms.CHANNELS - 1, 2))
        data.flag_array[:, np.setdiff1d(np.arange(forms.CHANNELS), channels)] = True
    expected = load_all(forms.save(data, folder / "plain.uvh5"), **forms.PROBE)

    for form in whole:
        data = form(data)
    if phased and not (old or {forms.lst_crosses_zero, forms.dates_jump} & set(whole)):
        with np.errstate(invalid="ignore"):
            data = forms.phased(data)
    choices = {"blt_inds": [np.arange(data.Nblts)], "freq_chans": [channels], "pols": [forms.POLS]}
    for axis in splits:
        halves = np.array_split(rng.permutation(choices[axis][0]), 2)
        # Conjugation exchanges xy and yx, so they stay in one file.
        choices[axis] = (
            [["xx"], ["yy", "xy", "yx"]] if axis == "pols" else list(map(np.sort, halves))
        )
    paths = []
    for (rows, chans, pols), changes in zip(product(*choices.values()), each, strict=False):
        piece = part(data, blt_inds=rows, freq_chans=chans, polarizations=pols)
        for form in changes:
            piece = form(piece)
        path = forms.save(piece, folder / f"{rng.integers(10**9)}.uvh5")
        paths.append(forms.in_old_shapes(path) if old else path)
    assert_same(load_all(paths, **forms.PROBE), expected, dates=forms.dates_jump not in whole)


@seed(1)
@settings(SETTINGS, max_examples=8)
@mixtures
def test_mixtures(tmp_path_factory, **mixture):
    check_mixture(tmp_path_factory.mktemp("mixture"), **mixture)


@pytest.mark.slow
@seed(2)
@settings(SETTINGS, max_examples=120)
@mixtures
def test_many_mixtures(tmp_path_factory, **mixture):
    check_mixture(tmp_path_factory.mktemp("mixture"), **mixture)
