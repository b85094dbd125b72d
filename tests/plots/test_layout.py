"""Every figure is legible, on awkward posteriors too, and draws without a warning."""

import subprocess
import sys

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from hydra_mpi import plots
from hydra_mpi.plots.canvas import literal
from tests.plots import making
from tests.plots.layout import check_layout

OF_ONE = [plots.components, plots.component_spectra, plots.traces]
OF_SEVERAL = [
    plots.data_maps,
    plots.sky_recovery,
    plots.residuals,
    plots.delay_spectrum,
    plots.delta2_spectrum,
    plots.corner,
]
WITHOUT_TRUTH = [plots.correlation, plots.mixing_table]
pytestmark = pytest.mark.filterwarnings("error")


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


@pytest.mark.parametrize("draw", OF_ONE + OF_SEVERAL + WITHOUT_TRUTH)
@pytest.mark.parametrize(
    "make", [making.untidy, making.bare, slow(making.ordinary), slow(making.peak)]
)
def test_one_posterior(make, draw):
    posterior, truth = make()
    check_layout(draw(posterior) if draw in WITHOUT_TRUTH else draw(posterior, truth))


@pytest.mark.parametrize(
    "draw",
    [plots.delay_spectrum, plots.corner, *map(slow, OF_SEVERAL[:3] + WITHOUT_TRUTH)],
)
def test_a_chain_beside_a_best_fit_with_one_truth(draw):
    (chain, truth), (best, _) = making.ordinary(), making.peak()
    cases = {r"$\bad{$": chain, "_best": best}
    figure = draw(cases) if draw in WITHOUT_TRUTH else draw(cases, {"_best": truth})
    check_layout(figure)
    if draw in OF_SEVERAL[3:]:
        assert any("_best" in text.get_text() for text in figure.legends[0].texts)


@pytest.mark.parametrize("text", ["$x_1$", r"\$a$", r"$\frac{$", "a\nb\x00", "$" * 99])
def test_text_is_never_parsed_as_mathematics(text):
    figure = Figure()
    drawn = figure.text(0, 0, literal(text))
    plain = "".join(c if c.isprintable() else " " for c in text)
    plain = plain if len(plain) <= 40 else plain[:39] + "…"
    same = figure.text(0, 0, plain, parse_math=False)
    renderer = FigureCanvasAgg(figure).get_renderer()
    assert drawn.get_window_extent(renderer).width == same.get_window_extent(renderer).width


def test_a_notebook_can_show_a_figure():
    assert plots.corner(making.bare()[0])._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_pyplot_is_left_alone():
    code = (
        "import sys; from hydra_mpi import plots; from tests.plots import making;"
        "plots.residuals(*making.peak())._repr_png_();"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
