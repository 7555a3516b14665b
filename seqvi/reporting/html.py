"""Sections, figures and tables to one self-contained page, with all text escaped."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
from matplotlib import ticker
from matplotlib.figure import Figure

_STYLE: Any = {
    "text.parse_math": False,  # a name such as $x$ is the user's text
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9.5,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Section:
    title: str
    caption: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    image: str = ""  # from `image_of`
    links: Sequence[tuple[str, str]] = ()


def render(title: str, passed: bool | None, verdict: Sequence[str], sections: Sequence[Section]) -> str:
    source = files("seqvi.reporting").joinpath("template.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, finalize=_shown).from_string(source)
    status = {True: "passed", False: "failed", None: ""}[passed]
    return template.render(title=title, status=status, verdict=verdict, sections=sections)


def image_of(draw: Callable[[Figure], object]) -> str:
    """A PNG in base 64."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(9.5, 3.6), layout="constrained")
        draw(figure)
        _plain_log_labels(figure)
        stream = io.BytesIO()
        figure.savefig(stream, format="png", dpi=120, metadata={"Software": None})
    return base64.b64encode(stream.getvalue()).decode()


def _plain_log_labels(figure: Figure) -> None:
    """Matplotlib writes log axes' labels as mathtext, which is switched off."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_formatter(), ticker.LogFormatterMathtext | ticker.LogitFormatter):
            low, high = sorted(axis.get_view_interval())
            if axis.get_scale() == "log" and high < 100 * low:
                axis.set_major_locator(ticker.LogLocator(subs=(1, 3)) if high > 8 * low else ticker.MaxNLocator(4))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(ticker.NullFormatter())


def _shown(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.1f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else value
