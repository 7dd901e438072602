"""Draw the command's pictures. An existing file is replaced only if it is an earlier plot."""

import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..results.efficiency import Efficiency
from ..results.trend import Trend
from ..storage.outputs import put
from .history import Figures, History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Plot = Callable[[Any], object]  # the plot method of a result, which takes the axes

DPI = 150  # the resolution of --plot, which is sharp on a slide
PAGE_PIXELS = 1300  # the width of a picture in the report, which is sharp on a dense screen
HEAD = 2048  # the first bytes of a picture file, within which Matplotlib writes its name
# How a file of each format starts if Matplotlib has written it, and no editor since.
SIGNED = {
    "png": rb"\x89PNG.*Software\x00Matplotlib",
    "pdf": rb"%PDF-1\.\d\n%\xac\xdc \xab\xba\n",
    "ps": rb"%!PS.*%%Creator: Matplotlib",
    "eps": rb"%!PS.*%%Creator: Matplotlib",
    "pgf": rb"%% Creator: Matplotlib",
    "svg": rb"<\?xml[^>]*>\s*<!DOCTYPE svg.*<dc:title>Matplotlib",
    "svgz": rb"<\?xml[^>]*>\s*<!DOCTYPE svg.*<dc:title>Matplotlib",
}
# Pillow's option for a comment, in each format that Matplotlib writes without signing it.
NOTE_OPTION = {
    "jpg": "comment",
    "jpeg": "comment",
    "gif": "comment",
    "webp": "xmp",
    "avif": "xmp",
    "tif": "software",
    "tiff": "software",
}
# The comment by which a JPEG or the like is known as ours.
NOTE = b"Drawn by hist-trigger with Matplotlib"


def picture_format(path: str) -> str:
    """The picture format that the suffix of --plot asks for."""
    from matplotlib.backend_bases import FigureCanvasBase

    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot {path} is no picture format; end it in .png or .pdf")
    return kind


def _is_plot(kind: str, path: Path) -> bool:
    """Whether a file is a plot in this format, and not, say, a photograph or a thesis."""
    if kind in NOTE_OPTION:
        from PIL import Image

        with Image.open(path) as image:
            notes = [*image.info.values(), *image.getexif().values()]
        return NOTE in notes or NOTE.decode() in notes
    if kind not in SIGNED:
        return False
    try:
        with gzip.open(path) if kind == "svgz" else path.open("rb") as file:
            start = file.read(HEAD)
    except (EOFError, zlib.error):
        return False
    return re.match(SIGNED[kind], start, re.DOTALL) is not None


def find_style(name: str) -> dict[str, Any]:
    """The settings of a style of mplhep, in any letter case."""
    import mplhep

    styles = {
        known: settings
        for known, settings in vars(mplhep.style).items()
        if isinstance(settings, dict) and not known.startswith("_")
    }
    for known, settings in styles.items():
        if known.lower() == name.lower():
            return settings
    raise ValueError(f"--style {name} is no style of mplhep; use one of {', '.join(styles)}")


@contextmanager
def _new_figure(style: str | None) -> Iterator["Figure"]:
    """An empty figure in a style of mplhep, which needs no display and is closed afterwards."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    with plt.style.context(find_style(style) if style else {}):
        figure = plt.figure(layout="constrained")
        try:
            yield figure
        finally:
            plt.close(figure)


def draw(plot: Plot, path: str, style: str | None = None) -> None:
    """Draw the plot of a result into the file of --plot."""
    kind = picture_format(path)
    signing: dict[str, Any] = {}
    if kind in NOTE_OPTION:
        signing["pil_kwargs"] = {NOTE_OPTION[kind]: NOTE}
    with _new_figure(style) as figure:
        plot(figure.subplots())
        write = partial(figure.savefig, dpi=DPI, format=kind, **signing)
        put(path, write, partial(_is_plot, kind), f"a plot in {kind} format")


def _as_png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=PAGE_PIXELS / figure.get_figwidth(), format="png")
    return buffer.getvalue()


def png(plot: Plot, style: str | None) -> bytes:
    """The plot of a result, as a PNG for the report."""
    with _new_figure(style) as figure:
        plot(figure.subplots())
        return _as_png(figure)


def history_png(
    trend: Trend, history: History, expected: list[Figures], style: str | None
) -> bytes:
    """The figures and the events of each slice, as a PNG for the report.

    ``expected`` holds the reference's figures for each slice.
    """
    from ..plot.history import Panel, draw_history

    order = history.order
    measured = [history.figures[number] for number in order]
    means = [period.mean for period in history.periods for _ in period.numbers]
    references = [expected[number] for number in order]
    # By figure, by field of the panel, by value or error, and by slice.
    panels = [
        Panel(*rows) for rows in np.array([measured, means, references]).transpose(2, 0, 3, 1)
    ]
    slices = trend._slices.in_natural_order()
    changes = trend._slices.ranks[trend._change_numbers].tolist()
    with _new_figure(style) as figure:
        draw_history(figure, slices, panels[: len(history.titles)], history.events[order], changes)
        return _as_png(figure)


def steps_png(eff: Efficiency) -> bytes:
    """The figure of the method's steps, as a PNG for the report."""
    import matplotlib.pyplot as plt

    figure = eff.plot_steps().figure
    try:
        return _as_png(figure)
    finally:
        plt.close(figure)
