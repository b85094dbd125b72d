"""Templates to HTML and figures to PNG."""

import io
import math
import re
from functools import cache
from typing import Any, NamedTuple

import jinja2
import yaml
from matplotlib import rc_context
from matplotlib.figure import Figure

from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Key
from hydra_mpi.version import __version__

DPI = 100


class CaptionedImage(NamedTuple):
    title: str
    caption: str
    #: The name of the image, or None if there is only the `excuse`.
    file: str | None
    excuse: str | None
    width: int
    #: The name of a copy for print.
    pdf: str | None = None


def page(template: str, **values: Any) -> bytes:
    text = _environment().get_template(template).render(version=__version__, **values)
    return text.encode(errors="backslashreplace")


def picture(
    files: dict[str, bytes],
    name: str,
    figure: Figure,
    title: str,
    caption: str,
    vector: bool = False,
) -> CaptionedImage:
    """Add the figure to `files`, unless it only says why there is nothing to draw."""
    if excuse := getattr(figure, "excuse", None):
        return CaptionedImage(title, caption, None, excuse, 0)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=2 * DPI if vector else DPI)
    files[f"{name}.png"] = image.getvalue()
    if vector:
        document = io.BytesIO()
        # Journals refuse matplotlib's default, Type 3 fonts.
        with rc_context({"pdf.fonttype": 42}):
            figure.savefig(document, format="pdf", metadata={"CreationDate": None})
        files[f"{name}.pdf"] = document.getvalue()
    width = round(DPI * figure.get_figwidth())
    return CaptionedImage(
        title, caption, f"{name}.png", None, width, f"{name}.pdf" if vector else None
    )


def config_text(config: Config) -> str:
    settings = config.model_dump(mode="json", exclude_none=True)
    return yaml.safe_dump(settings, sort_keys=False, default_flow_style=None, allow_unicode=True)


def stem(key: Key) -> str:
    """Return the start of the names of a baseline's files."""
    return f"{key.ant1}_{key.ant2}_{re.sub(r'[^A-Za-z0-9]', '_', key.pol)}"


def _number(value: float | None, style: str = ".3g") -> str:
    return "–" if value is None or math.isnan(value) else format(value, style)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hydra_mpi.commands.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, stem=stem)
    return environment
