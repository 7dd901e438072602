"""Draw the command's pictures, and recognise an earlier one, which alone may be replaced."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..results.comparison import Comparison
from ..results.efficiency import Efficiency
from ..results.fit import Fit
from ..results.trend import Trend
from ..storage.outputs import put
from .history import Figures, History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawable = Fit | Trend | Comparison

DPI = 150  # sharp on a slide
PAGE_PIXELS = 1300  # across a picture in a report: sharp on a dense screen
HEAD = 2048  # bytes, within which Matplotlib signs a file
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
# Matplotlib leaves these formats to Pillow, unsigned. Each has an option for a note.
NOTE_OPTION = {
    "jpg": "comment",
    "jpeg": "comment",
    "gif": "comment",
    "webp": "xmp",
    "avif": "xmp",
    "tif": "software",
    "tiff": "software",
}
NOTE = b"Drawn by hist-trigger with Matplotlib"


def picture_format(path: str) -> str:
    """The format that the file's name asks for."""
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
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    with plt.style.context(find_style(style) if style else {}):
        figure = plt.figure(layout="constrained")
        try:
            yield figure
        finally:
            plt.close(figure)


@contextmanager
def _drawn(result: Drawable, style: str | None) -> Iterator["Figure"]:
    with _new_figure(style) as figure:
        result.plot(figure.subplots())
        yield figure


def draw(result: Drawable, path: str, style: str | None = None) -> None:
    """Draw a result into a file."""
    kind = picture_format(path)
    signing: dict[str, Any] = {}
    if kind in NOTE_OPTION:
        signing["pil_kwargs"] = {NOTE_OPTION[kind]: NOTE}
    with _drawn(result, style) as figure:
        write = partial(figure.savefig, dpi=DPI, format=kind, **signing)
        put(path, write, partial(_is_plot, kind), f"a plot in {kind} format")


def _as_png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=PAGE_PIXELS / figure.get_figwidth(), format="png")
    return buffer.getvalue()


def png(result: Drawable, style: str | None) -> bytes:
    """A result's picture for a page."""
    with _drawn(result, style) as figure:
        return _as_png(figure)


def history_png(
    trend: Trend, history: History, expected: list[Figures], style: str | None
) -> bytes:
    """The picture of a trend along one axis for a page, with what a reference has ``expected``."""
    from ..plot.history import Panel, draw_history

    means = [stretch.mean for stretch in history.stretches for _ in stretch.numbers]
    # By position or width, by field of the panel, by value or error, and by slice.
    positions, widths = np.array([history.figures, means, expected]).transpose(2, 0, 3, 1)
    position = Panel(*positions)
    width = Panel(*widths)
    with _new_figure(style) as figure:
        draw_history(figure, trend._slices, position, width, history.events, trend._change_numbers)
        return _as_png(figure)


def steps_png(eff: Efficiency) -> bytes:
    """The picture of the method's steps for a page."""
    import matplotlib.pyplot as plt

    figure = eff.plot_steps().figure
    try:
        return _as_png(figure)
    finally:
        plt.close(figure)
