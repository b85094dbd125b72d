"""Every public reference file: read as pyuvdata reads it, and run at the model's defaults."""

import numpy as np
import pytest
from pyuvdata import UVData

from hydra_mpi import open_run
from hydra_mpi.cli import execute
from hydra_mpi.data.offline import offline
from tests.data.forms import catalog_of

#: With a sub-band where the band is wide.
FILES = {
    "bayeseor/eor.uvh5": None,
    "hera/lst-wrap-nan.uvh5": None,
    "hera/nsamples-zero.uvh5": None,
    "hera/phase1-53-54.uvh5": [150.3, 167.8],
    "hera/raw-1.uvh5": [150, 158],
    "hera/raw-2.uvh5": [150, 158],
    "hydra-pspec/vis-eor.uvh5": [100, 107],
    "hydra-pspec/vis-eor-fgs.uvh5": [100, 107],
    "paper/case1.uvh5": None,
    "paper/case2.uvh5": None,
    "paper/case3.uvh5": None,
}


@pytest.mark.parametrize(
    "name", [name for name in FILES if not name.endswith(("2.uvh5", "3.uvh5"))]
)
@pytest.mark.filterwarnings("ignore")
def test_read_as_pyuvdata_reads_it(data_dir, name):
    with offline():
        theirs = UVData.from_file(data_dir / name, run_check_acceptability=False)
    pol = theirs.get_pols()[0]
    catalog = catalog_of(data_dir / name, pol=pol, ignore_nsamples=True)
    found = catalog.load(catalog.keys[-1], noise=False)
    vis = theirs.get_data(*found.key)
    np.testing.assert_array_equal(found.vis, np.where(theirs.get_flags(*found.key), 0, vis))
    np.testing.assert_allclose(found.freq_Hz, theirs.freq_array, rtol=1e-14)
    seconds = 86400 * (theirs.get_times(*found.key) - found.time_jd[0])
    np.testing.assert_allclose(found.time_s, seconds, atol=0.01)
    positions = dict(
        zip(theirs.telescope.antenna_numbers, theirs.telescope.get_enu_antpos(), strict=True)
    )
    np.testing.assert_allclose(
        found.uvw_m, positions[found.key.ant2] - positions[found.key.ant1], atol=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_runs_or_is_refused_with_the_remedy(data_dir, tmp_path, capsys, name):
    settings = ["sampler.chains=1", "sampler.draws=10", "sampler.burn_in=10", "sampler.seed=1"]
    settings.append(f"data.freq_MHz={FILES[name] or 'null'}")

    def run(folder, *more):
        options = [word for text in [*settings, *more] for word in ("--set", text)]
        return execute(["run", str(data_dir / name), "-o", str(folder), *options])

    remedy = ["data.ignore_nsamples=true"] if "nsamples-zero" in name else []
    if remedy:
        assert run(tmp_path / "refused") == 2
        assert remedy[0] in capsys.readouterr().err
    assert run(tmp_path / "run", *remedy) == 0
    results = open_run(tmp_path / "run")
    assert results
    assert not results.skipped
    for posterior in results.values():
        for values in "bandpower", "chisq", "eor_mean", "foreground_mean", "gain_mean":
            assert np.isfinite(getattr(posterior, values)).all()
        if name.startswith("hera"):
            assert 0.9 < posterior.chisq.mean() < 1.1
