from dataclasses import replace
from itertools import combinations

import pytest
import yaml

from hydra_mpi.commands.scan.pasteable import config_text, settings_for
from hydra_mpi.commands.scan.text import MOST_LINES, report_lines
from hydra_mpi.config.text import read_yaml
from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import Key
from hydra_mpi.search.antennas import judged_by_autos, name_antennas
from hydra_mpi.search.features import Feature
from hydra_mpi.search.search import Search
from hydra_mpi.search.tone_search import Detection


def seen(delay_ns, std_ns=1.0, significance=20.0, rate=0.0):
    return Detection(delay_ns, std_ns, rate, 0.0, 0.01, significance, False, 100.0, 0.5)


def array(delays, antennas=4, sign=1, extra=()):
    """The results for an array whose antennas have reflections at `delays`."""
    results = {}
    for i, j in combinations(range(antennas), 2):
        found = [seen(s * sign * delays[a]) for s, a in ((1, i), (-1, j)) if a in delays]
        results[Key(i, j, "pI")] = Search((*found, *extra))
    return results


def named(results):
    return [(r.antenna, round(r.delay_ns), r.baselines) for r in name_antennas(results)]


def pasted(results):
    settings = settings_for(results, name_antennas(results))
    read = validate(yaml.safe_load(config_text(settings, results))).systematics
    assert read.model_dump() == settings.model_dump()
    return read


def test_antennas_with_equal_cables_do_not_put_it_on_their_partner():
    assert named(array({0: 1230, 1: 1230})) == [(0, 1230, 3), (1, 1230, 3)]


def test_data_of_the_opposite_conjugation_give_a_negative_delay():
    results = array({1: 1230}, sign=-1) | {Key(1, 1, "xx"): Search((seen(1230),))}
    assert named(results) == [(1, -1230, 3)]
    assert [(r.antenna, r.delay_ns) for r in pasted(results).reflections] == [(1, -1230)]


def test_one_baseline_names_no_antenna_but_an_autocorrelation_does():
    results = array({}) | {
        Key(0, 1, "pI"): Search((seen(-830),)),
        Key(3, 3, "xx"): Search((seen(640),)),
    }
    assert named(results) == [(3, 640, 0)]
    (entry,) = pasted(results).baselines
    assert entry.antennas == (0, 1)
    assert [(r.antenna, r.delay_ns) for r in entry.reflections] == [(1, 830)]


def test_the_product_of_two_reflections_is_modelled_but_names_no_antenna():
    results = array({0: 2000, 1: 700, 2: 700}, antennas=3)
    product = replace(seen(1300), amplitude=1e-4)
    for key in (Key(0, 1, "pI"), Key(0, 2, "pI")):
        results[key] = Search((*results[key].detections, product))
    assert named(results) == [(0, 2000, 2), (1, 700, 2), (2, 700, 2)]
    assert [entry.antennas for entry in pasted(results).baselines] == [(0, 1), (0, 2)]


def test_a_mode_on_every_baseline_is_listed_once():
    settings = pasted(array({2: 1230}, extra=[seen(700.0, std_ns=0.0)]))
    assert settings.modes == [(7, 0)]
    assert [r.antenna for r in settings.reflections] == [2]
    assert not settings.baselines


@pytest.mark.parametrize(
    ("other", "width_ns"), [(seen(1231), 0), (seen(1250), 28), (seen(1230, significance=500), 8)]
)
def test_a_range_is_given_where_delays_differ_or_the_reflection_is_strong(other, width_ns):
    results = array({0: 1230}, antennas=3) | {Key(0, 2, "pI"): Search((other,))}
    assert [r.width_ns for r in pasted(results).reflections] == [width_ns]


def test_each_polarisation_keeps_its_own_modes():
    results = {Key(0, 1, "xx"): Search((seen(700.0, 0.0, rate=1.0),)), Key(0, 1, "yy"): Search()}
    assert [(e.pol, e.modes) for e in pasted(results).baselines] == [("xx", [(7, 2)])]


def test_a_large_array_prints_a_screenful():
    results = array({antenna: 600 + 7 * antenna for antenna in range(60)}, antennas=60)
    antennas = name_antennas(results)
    assert len(antennas) == 60
    config = config_text(settings_for(results, antennas), results)
    assert len(report_lines(results, antennas, config)) < 3 * MOST_LINES


@pytest.mark.parametrize(
    ("delay_ns", "amplitude", "baselines"), [(1235, 0.012, 1), (1235, 4e-4, 0), (1330, 0.01, 0)]
)
def test_sightings_are_joined_only_if_delay_and_amplitude_agree(delay_ns, amplitude, baselines):
    auto = Search((replace(seen(delay_ns), amplitude=amplitude),))
    results = {Key(0, 1, "xx"): Search((seen(1230),)), Key(0, 0, "xx"): auto}
    (reflection,) = name_antennas(results)
    assert (reflection.baselines, reflection.setting.amplitude) == (baselines, amplitude)


@pytest.mark.parametrize(
    ("in_auto", "additive"), [((), True), ((seen(1230),), False), (None, False)]
)
def test_the_autocorrelations_settle_what_a_baseline_cannot(in_auto, additive):
    results = {Key(0, 1, "xx"): Search((replace(seen(1230), may_be_crosstalk=True),))}
    if in_auto is not None:
        results |= {Key(0, 0, "xx"): Search(in_auto), Key(1, 1, "xx"): Search()}
    settings = pasted(judged_by_autos(results))
    assert (bool(settings.crosstalk), bool(settings.reflections)) == (additive, not additive)


def excess(low_ns, high_ns, cause="crosstalk"):
    return Feature(cause, (low_ns + high_ns) / 2, low_ns, high_ns, (0, 0), 0.01, 10.0, 100.0)


def test_crosstalk_that_many_baselines_show_is_listed_once_and_sky_never():
    results = array({}, antennas=5)
    for place, key in enumerate([*results][:4]):
        results[key] = Search(features=(excess(900 + 10 * place, 1200),))
    results[Key(3, 4, "pI")] = Search(features=(excess(-900, -700), excess(2000, 2300, "sky")))
    settings = pasted(results)
    assert [one.delay_ns for one in settings.crosstalk] == [pytest.approx((860, 1250), abs=13)]
    ((own,),) = (entry.crosstalk for entry in settings.baselines)
    assert own.delay_ns == (-950, -650)


def test_the_config_of_a_large_array_can_be_read(tmp_path, monkeypatch):
    monkeypatch.setattr("hydra_mpi.commands.scan.pasteable.MOST_BYTES", 2000)
    monkeypatch.setattr("hydra_mpi.config.text.MAX_BYTES", 4000)
    results = array({3: 1230}, antennas=12, extra=[seen(700.0, rate=1.0)])
    path = tmp_path / "systematics.yaml"
    path.write_text(config_text(settings_for(results, name_antennas(results)), results))
    settings = validate(read_yaml(path)).systematics
    assert settings.find and not settings.baselines
    assert [r.antenna for r in settings.reflections] == [3]


@pytest.mark.parametrize(("own", "width_ns"), [("", 400), ("eor: {prior: log-uniform}\n", None)])
def test_the_bins_give_way_to_the_config_that_they_are_appended_to(tmp_path, own, width_ns):
    path = tmp_path / "config.yaml"
    path.write_text(own + config_text(settings_for({}, []), {}, 400.0))
    assert validate(read_yaml(path)).eor.bin_width_ns == width_ns


def test_a_faint_wing_in_an_autocorrelation_does_not_widen_the_range():
    wing = replace(seen(1140, std_ns=15, significance=5), amplitude=1e-3)
    results = array({}, antennas=2) | {Key(0, 0, "xx"): Search((wing, seen(1205, significance=99)))}
    assert [(round(r.delay_ns), r.width_ns) for r in pasted(results).reflections] == [(1205, 0)]
