"""A result that shows a small picture beside its table in Jupyter."""

import base64
import warnings
from typing import TYPE_CHECKING

from .._text import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Pictured(Tabulated):
    """Adds a picture to the Jupyter form. ``_table().html()`` is the table alone."""

    def _sketch(self, ax: "Axes") -> None:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        table = self._table().html()
        try:
            with warnings.catch_warnings(action="ignore"):
                from ..plot import thumbnails

                picture = base64.b64encode(thumbnails.png(self._sketch)).decode()
        except Exception:  # nobody has asked for a plot, so its failure must not hide the numbers
            return table
        return (
            '<div style="display:flex;flex-wrap:wrap;gap:1em;align-items:flex-start">'
            f'<img src="data:image/png;base64,{picture}" width="{thumbnails.WIDTH}" '
            f'alt="A plot of this result"/><div style="flex:1 1 20em">{table}</div></div>'
        )
