"""Write the command's picture, and recognise an earlier one."""

import gzip
import re
import zlib
from functools import partial
from pathlib import Path
from typing import Any

from ..results.fit import Fit
from ..results.trend import Trend
from ..storage.outputs import put

DPI = 150  # sharp on a slide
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
NOTE_OPTION = {"jpg": "comment", "jpeg": "comment", "gif": "comment", "webp": "xmp", "avif": "xmp"}
NOTE_OPTION |= {"tif": "software", "tiff": "software"}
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
    try:
        with gzip.open(path) if kind == "svgz" else path.open("rb") as file:
            return kind in SIGNED and re.match(SIGNED[kind], file.read(HEAD), re.S) is not None
    except (EOFError, zlib.error):
        return False


def draw(result: Fit | Trend, path: str) -> None:
    """Draw a result into a file."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    kind = picture_format(path)
    signing: dict[str, Any] = (
        {"pil_kwargs": {NOTE_OPTION[kind]: NOTE}} if kind in NOTE_OPTION else {}
    )
    figure, _ = plt.subplots(layout="constrained")
    try:
        result.plot(figure.axes[0])
        write = partial(figure.savefig, dpi=DPI, format=kind, **signing)
        put(path, write, partial(_is_plot, kind), f"a plot in {kind} format")
    finally:
        plt.close(figure)
