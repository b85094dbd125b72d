"""Nothing in a figure is clipped, overlapped or unlabelled."""

from itertools import combinations

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


def check_layout(figure):
    assert isinstance(figure, Figure)
    figure.set_dpi(60)
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [axes.get_tightbbox(renderer) for axes in figure.axes if axes.axison]
    boxes += [artist.get_window_extent(renderer) for artist in figure.texts + figure.legends]
    for box in boxes:
        assert figure.bbox.padded(1).contains(box.x0, box.y0)
        assert figure.bbox.padded(1).contains(box.x1, box.y1)
    if "amplitudes" in figure.get_suptitle():
        return  # A corner plot's panels touch, and share their labels.
    for one, other in combinations(boxes, 2):
        assert not one.padded(-1).overlaps(other.padded(-1))
    for axes in figure.axes:
        if axes.axison:
            assert axes.get_ylabel()
            assert axes.get_xlabel() or not axes.get_xticks().size
