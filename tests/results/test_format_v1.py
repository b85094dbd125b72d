"""Format version 1, spelt out with h5py alone. Never edit this layout: it is in users' hands.

A later version gets a test of its own, and this one must go on passing.
"""

import json

import h5py
import numpy as np
import pytest

from hydra_mpi import open_run
from hydra_mpi.commands.run.summary import summary_lines
from hydra_mpi.results import Posterior
from tests.results.made_up import configure, make_posterior, write_run

TEXT = h5py.string_dtype()
SIZES = dict(c=2, n=200, k=4, t=40, f=8, m=1, g=1, q=7, x=3)  # noqa: C408
#: Names, with the letters of their axes and their type.
ARRAYS = [
    ("bandpower", "cnf", float),
    ("systematics", "cnm", complex),
    ("chisq log_posterior", "cn", float),
    ("field_draws", "k", int),
    ("eor", "cktf", complex),
    ("foreground_amplitudes", "cktg", complex),
    ("eor_mean foreground_mean sky_mean gain_mean record/vis", "tf", complex),
    ("eor_std foreground_std sky_std gain_std record/weights", "tf", float),
    ("quantile_levels", "q", float),
    ("quantiles", "qf", float),
    ("systematics_quantiles", "qm", complex),
    ("rhat ess_bulk ess_tail correlation_time record/freq_Hz record/delay_ns", "f", float),
    ("systematics_rhat systematics_ess_bulk systematics_ess_tail", "m", float),
    ("systematics_correlation_time record/mode_delay_ns record/mode_fringe_rate_mHz", "m", float),
    ("prior_limited record/foreground_dominated record/log_uniform", "f", bool),
    ("record/bandpower_low record/bandpower_high", "f", float),
    ("record/time_s", "t", float),
    ("record/informative", "t", bool),
    ("record/uvw_m", "x", float),
    ("record/foreground_basis", "fg", complex),
]
FACTS = {
    "record": {
        "key": [0, 1, "pI"],
        "latitude_deg": None,
        "dish_diameter_m": 14.0,
        "vis_units": "Jy",
        "pol_convention": "avg",
        "noise": {},
        "noise_variance": 1.0,
        "flagged_fraction": 0.0,
        "time_model": "independent",
        "independent_samples": 40.0,
        "scheme": "collapsed",
        "held": [],
        "systematics": {"labels": ["(2, 0)"], "regions": []},
    },
    "seed": 1,
    "notices": ["A notice."],
    "warnings": ["A warning."],
    "reflections": [],
    "acceptance": 0.5,
    "units": {
        "cosmology": "Planck18",
        "little_h": 0.6766,
        "redshift": 8.5,
        "length_per_rad": 6270.0,
        "length_per_Hz": 1.16e-5,
        "omega_pp_sr": 0.012,
        "beam": "a beam",
        "k_parallel_per_ns": 5e-4,
        "k_perp": 0.01,
        "mK2_factor": 3.0,
        "note": "A note.",
    },
}
#: The columns of each table, with their types and the values of its one kind of row.
TABLES = {
    "table": [
        ("ant1 reflections", "i8", 0),
        ("ant2 modes foreground_dominated prior_limited", "i8", 1),
        ("chains", "i8", 2),
        ("draws", "i8", 200),
        ("delays", "i8", 8),
        ("length_m rhat ess_bulk ess_tail chisq flagged_fraction", "f8", 1),
        ("independent_samples redshift mK2_factor reflection_significance", "f8", 3),
        ("unconverged poor_fit", "?", False),
        ("pol", TEXT, "pI"),
        ("units_note", TEXT, "A note."),
        ("warnings", TEXT, '["A warning."]'),
        ("notices", TEXT, '["A notice."]'),
    ],
    "spectra": [
        ("delay_ns median upper_limit", "f8", 2),
        ("foreground_dominated prior_limited", "?", True),
    ],
    "problems": [
        ("ant1 ant2", "i8", 5),
        ("chain", "i8", -1),
        ("pol", TEXT, "pI"),
        ("kind", TEXT, "skipped"),
        ("text", TEXT, "all samples are flagged"),
    ],
}


@pytest.fixture
def version_1(tmp_path):
    with h5py.File(tmp_path / "posterior.h5", "w") as file:
        file.attrs.update(format="hydra-mpi posterior", format_version=1)
        file["config"] = '{"sampler": {"seed": 1}, "eor": {"bounds": [1e-06, Infinity]}}'
        file["facts"] = '{"code_version": "0.1.0", "seed": 1, "inputs": [], "notices": []}'
        for table, groups in TABLES.items():
            columns = [(name, kind, cell) for names, kind, cell in groups for name in names.split()]
            rows = [tuple(cell for *_, cell in columns)] * (8 if table == "spectra" else 1)
            file[table] = np.array(rows, [column[:2] for column in columns])
        group = file.create_group("baselines/0_1_pI")
        group.attrs["facts"] = json.dumps(FACTS)
        for names, axes, kind in ARRAYS:
            for name in names.split():
                group[name] = np.full([SIZES[axis] for axis in axes], 2, kind)
        group["quantile_levels"][:] = 0.025, 0.05, 0.16, 0.5, 0.84, 0.95, 0.975
    return tmp_path


def test_version_1_opens_whole(version_1):
    run = open_run(version_1)
    posterior = run[0, 1, "pI"]
    for name in vars(Posterior):
        assert name[0] == "_" or getattr(posterior, name) is not None
    assert (posterior.power_mK2 == 6).all()
    assert posterior.with_units(beam={"diameter_m": 14}).little_h == 0.6766
    assert run.config.eor.bounds == (1e-6, np.inf)
    assert run.skipped == {(5, 5, "pI"): "all samples are flagged"}
    assert list(next(run.spectra())["median"]) == [2] * 8
    assert run.table["warnings"][0] == posterior.warnings == ("A warning.",)
    assert any("A notice." in line for line in summary_lines(run))


def test_the_writer_keeps_to_version_1(version_1, tmp_path):
    def layout(folder):
        found = set()

        def note(name, item):
            if isinstance(item, h5py.Group):
                for attribute in item.attrs:
                    for key, value in json.loads(item.attrs[attribute]).items():
                        inner = value if isinstance(value, dict) else [None]
                        found.update((name, key, each) for each in inner)
            elif item.dtype.names:
                found.update((name, column, item.dtype[column]) for column in item.dtype.names)
            else:
                found.add((name, item.shape, item.dtype))

        with h5py.File(folder / "posterior.h5") as file:
            file.visititems(note)
            return found | set(file.attrs.items())

    config = configure(output={"fields_every": 50})
    write_run(tmp_path / "now", [make_posterior(config)], config)
    assert layout(version_1) - layout(tmp_path / "now") == {("format_version", 1)}
