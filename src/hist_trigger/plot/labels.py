"""What is written on a plot: users' labels, the names of bins, and the ticks of an axis.

``text`` turns any label into one that matplotlib can draw. A ``Ruler`` says where the bins of a
histogram's axis lie on a plot, and marks the plot's axis for them.
"""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis as PlotAxis
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser

from .. import binning
from .._typing import Array, Axis

POINTS_PER_INCH = 72

# ROOT's TLatex markup as matplotlib's mathtext. Only the marked parts become formulae.

GREEK = (
    "alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu nu xi "
    "pi rho sigma varsigma tau upsilon phi varphi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
SIGNS = (
    "leq geq neq approx sim equiv propto pm mp times cdot div circ infty partial nabla sum int "
    "rightarrow leftarrow leftrightarrow Rightarrow uparrow downarrow perp parallel ell hbar "
    "prime dagger otimes oplus odot bullet langle rangle"
)
SYMBOLS = {name: rf"\{name} " for name in f"{GREEK} {SIGNS}".split()} | {
    "LT": r"\langle ",
    "GT": r"\rangle ",
    "le": r"\leq ",
    "ge": r"\geq ",
    "to": r"\rightarrow ",
    "upoint": r"\cdot ",
    "minus": "-",
    "plus": "+",
}
# The commands that take arguments in braces, with a %s for each.
COMMANDS = {
    "sqrt": r"\sqrt{%s}",
    "hat": r"\hat{%s}",
    "tilde": r"\tilde{%s}",
    "vec": r"\vec{%s}",
    "dot": r"\dot{%s}",
    "ddot": r"\ddot{%s}",
    "bar": r"\overline{%s}",
    "it": r"\mathit{%s}",
    "bf": r"\mathbf{%s}",
    "slash": r"%s\!\!\!\!/\,",
    "frac": r"\frac{%s}{%s}",
    "splitline": r"\genfrac{}{}{0}{0}{%s}{%s}",
    # Fonts, colours and shifts are left to the style.
    "font": "{%s}",
    "color": "{%s}",
    "scale": "{%s}",
    "kern": "{%s}",
    "lower": "{%s}",
}

_COMMAND = re.compile(rf"#({'|'.join(COMMANDS)})(?:\[[^\]]*\])?(?=\{{)")
# "#Deltat" is a symbol and a letter, but "#muons" is a word.
_SYMBOL = re.compile(rf"#({'|'.join(sorted(SYMBOLS, key=len, reverse=True))})(?![a-z]{{2}})")
_SCRIPT = re.compile(r"[_^](?=\{)")
_BASE = re.compile(r"[A-Za-z0-9]+(?=[_^]\{)")  # what a subscript or a superscript belongs to
_IN_FORMULA = {" ": r"\ ", "\\": r"\backslash "} | {sign: "\\" + sign for sign in "%#_${}"}


class _Piece(NamedTuple):
    """Some mathtext, or one plain character."""

    text: str
    is_math: bool


def _closing_brace(title: str, start: int) -> int:
    """The place of the brace that closes the one at ``start``."""
    if title.startswith("{", start):
        depth = 0
        for place in range(start, len(title)):
            if title[place] == "{":
                depth += 1
            elif title[place] == "}":
                depth -= 1
            if depth == 0:
                return place
    raise ValueError(f"the braces of {title!r} are not balanced")


def _argument(title: str, start: int) -> tuple[str, int]:
    """What is in the braces that open at ``start`` as a formula, and the place after them."""
    end = _closing_brace(title, start)
    formula = ""
    for piece in _pieces(title[start + 1 : end]):
        formula += piece.text if piece.is_math else _IN_FORMULA.get(piece.text, piece.text)
    return formula, end + 1


def _piece_at(title: str, start: int) -> tuple[_Piece, int]:
    """The piece that begins at ``start``, and the place after it."""
    if command := _COMMAND.match(title, start):
        template = COMMANDS[command[1]]
        arguments = []
        end = command.end()
        for _ in range(template.count("%s")):
            argument, end = _argument(title, end)
            arguments.append(argument)
        return _Piece(template % tuple(arguments), is_math=True), end
    if script := _SCRIPT.match(title, start):
        argument, end = _argument(title, script.end())
        return _Piece(script[0] + "{" + argument + "}", is_math=True), end
    if symbol := _SYMBOL.match(title, start):
        return _Piece(SYMBOLS[symbol[1]], is_math=True), symbol.end()
    if base := _BASE.match(title, start):
        return _Piece(base[0], is_math=True), base.end()
    return _Piece(title[start], is_math=False), start + 1


def _pieces(title: str) -> list[_Piece]:
    pieces = []
    place = 0
    while place < len(title):
        piece, place = _piece_at(title, place)
        pieces.append(piece)
    return pieces


def _from_root(title: str) -> str:
    """The title with its markup between dollar signs, upright as ROOT sets it.

    Raises ValueError if the markup is broken.
    """
    result = ""
    for is_math, run in itertools.groupby(_pieces(title), key=lambda piece: piece.is_math):
        joined = "".join(piece.text for piece in run)
        result += rf"$\mathrm{{{joined.strip()}}}$" if is_math else joined
    return result


# Users' labels

LEAST_P = 1e-4  # a smaller p-value says no more than this one

_FORMULA = re.compile(r"((?<!\\)\$.*?(?<!\\)\$)")
_WORD = re.compile(r"(?:(?<!\\)\$.*?(?<!\\)\$|\S)+")  # spaces in a formula do not end one
_DOLLAR = re.compile(r"(?<!\\)\$")
_ROOT_FUNCTION = re.compile(r"\b(Sum|Max|Min|MaxIf|MinIf|Length|Alt)\$\(")
# What stands between the dollar signs of "5 $ or 6 $" and "$5-$10".
_PRICES = re.compile(r"\$(\s[^\\_^{]*|[^\\_^{]*[\s-])\$")
_FOR_LATEX = {"≤": r"$\leq$", "≥": r"$\geq$", "±": r"$\pm$", "∞": r"$\infty$"}
_FOR_LATEX |= {sign: f"${sign}$" for sign in "<>|"}
_FOR_LATEX |= {sign: "\\" + sign for sign in "%#&_"}


def _can_be_set(line: str) -> bool:
    dollars = len(_DOLLAR.findall(line))
    if mpl.rcParams["text.usetex"] or not dollars:
        return dollars % 2 == 0
    try:
        MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return True


def _outside_formulae(convert: Callable[[str], str], line: str) -> str:
    """Convert the plain text of a line, and leave the user's own formulae as they are."""
    parts = _FORMULA.split(line)  # plain text and formulae in turn
    for index in range(0, len(parts), 2):
        parts[index] = convert(parts[index])
    return "".join(parts)


def _typeset(line: str) -> str:
    line = _ROOT_FUNCTION.sub(r"\1\\$(", line)
    has_prices = any(_PRICES.fullmatch(formula) for formula in _FORMULA.findall(line))
    if has_prices or not _can_be_set(line):
        line = _DOLLAR.sub(r"\\$", line)
    try:
        typeset = _outside_formulae(_from_root, line)
    except (ValueError, RecursionError):
        return line
    return typeset if _can_be_set(typeset) else line


def _for_latex(plain: str) -> str:
    characters = re.findall(r"\\.|.", plain)  # one that is escaped already stays so
    return "".join(_FOR_LATEX.get(character, character) for character in characters)


def text(label: object) -> str:
    """A label with its mathtext and its ROOT markup typeset if they can be, else as typed."""
    lines = [_typeset(line) for line in str(label).replace("\t", " ").splitlines()]
    if mpl.rcParams["text.usetex"]:
        lines = [_outside_formulae(_for_latex, line) for line in lines]
    return "\n".join(lines)


def visible_length(typeset: str) -> int:
    """Roughly how many characters a typeset label shows."""
    without_markup = re.sub(r"\\math..|[${}^_]", "", typeset)
    return len(re.sub(r"\\[a-zA-Z]+", "x", without_markup))  # a command shows one symbol


def wrapped(typeset: str, width: int) -> str:
    """A typeset label on lines of about ``width`` characters. No formula is cut in two."""
    lines = []
    for paragraph in typeset.split("\n"):
        line = ""
        for word in _WORD.findall(paragraph):
            if line and visible_length(f"{line} {word}") > width:
                lines.append(line)
                line = ""
            line = f"{line} {word}".lstrip()
        lines.append(line)
    return "\n".join(lines)


def wrapped_if_long(typeset: str, width: int) -> str:
    """A typeset label, wrapped if it has more than ``width`` characters and else untouched."""
    return wrapped(typeset, width) if visible_length(typeset) > width else typeset


def split_unit(label: str) -> tuple[str, str]:
    """The quantity and the unit of a label such as "Offline pT [GeV]"."""
    found = re.fullmatch(r"(.+?)\s+\[([^\[\]]+)\]", label)
    if found is None:
        return label, ""
    return found[1], found[2]


def chance(p_value: float) -> str:
    """What follows the "p" of a test."""
    return f"< {LEAST_P:g}" if p_value < LEAST_P else f"= {p_value:.2g}"


# The names of bins

EDGE_ROUNDING = 1e-12  # an edge below this share of the largest one is a rounded zero
LONGEST_WHOLE = 1e10  # whole numbers below this are written out, as run numbers must be
FEWEST_DIGITS = 5  # as many as an edge that was typed by hand has
MOST_DIGITS = 17  # enough to tell any two floating-point numbers apart
SHORT_QUANTITY = 12  # a name of so few characters can be repeated in each entry of a legend


class BinNames(NamedTuple):
    """A name for each bin or slice, and the title above them if they need one."""

    names: list[str]
    title: str


def edge_names(edges: Array) -> list[str]:
    """Edges with as few digits as tell them apart, and with no rounding noise at zero."""
    finite = edges[np.isfinite(edges)]
    edges = np.where(np.abs(edges) < EDGE_ROUNDING * np.abs(finite).max(initial=0), 0, edges)
    if np.all((finite == np.rint(finite)) & (np.abs(finite) < LONGEST_WHOLE)):
        names = [f"{edge:.0f}" for edge in edges]
    else:
        for digits in range(FEWEST_DIGITS, MOST_DIGITS + 1):
            names = [f"{edge:.{digits}g}" for edge in edges]
            if len(set(names)) == len(names):
                break
    return [name.replace("inf", "∞") for name in names]


def _range_name(low: str, high: str, quantity: str) -> str:
    """The name of a bin between these edges. The ``quantity`` may be empty."""
    if "∞" in low and "∞" in high:
        return "all"
    subject = f"{quantity} " if quantity else ""
    if "∞" in low:
        return f"{subject}< {high}"
    if "∞" in high:
        return f"{subject}≥ {low}"
    return f"{low} ≤ {quantity} < {high}" if quantity else f"{low} to {high}"


def bin_names(axis: Axis, title: str, by_centre: bool = False) -> BinNames:
    """The range or the label of each bin. A short title goes into each name."""
    if axis.traits.discrete or by_centre:
        labels = binning.bin_labels(axis)
        names = [f"{label:.12g}" if isinstance(label, float) else str(label) for label in labels]
        return BinNames(names, title)

    quantity, unit = split_unit(title)
    if 0 < visible_length(text(quantity)) <= SHORT_QUANTITY:
        title = ""
    else:
        quantity = ""
        unit = ""
    edges = np.asarray(axis.edges, dtype=float)
    names = []
    for low, high in itertools.pairwise(edge_names(edges)):
        if edges[0] > edges[-1]:
            low, high = high, low
        name = _range_name(low, high, quantity)
        names.append(f"{name} {unit}" if unit else name)
    return BinNames(names, title)


# The places of bins

LOG_RANGE = 5  # bins that grow in proportion get a logarithmic scale if they span this factor
SAME_RATIO = 1e-3  # their ratios may differ by this share, as the edges may be rounded
OPEN_WIDTH = 0.08  # an infinite bin is drawn at least this share of the other bins' range wide
MOST_NAMES = 20  # more names along an axis would run into each other
MOST_WHOLE_TICKS = 10  # as many as matplotlib gives an axis
LETTER = 0.62  # the width of a character, in units of the font size
SLANTED = 0.8  # names that must be slanted also shrink to this share
LONG_NAME = 24  # characters, after which the name of a category goes on in a new line


def _grow_in_proportion(edges: Array) -> bool:
    if len(edges) <= 2 or edges[0] <= 0 or edges[-1] <= LOG_RANGE * edges[0]:
        return False
    ratios = edges[1:] / edges[:-1]
    return bool(np.allclose(ratios, ratios[0], rtol=SAME_RATIO))


def _with_open_bins(edges: Array, log: bool, below: bool, above: bool) -> Array:
    """The finite edges, and a stand-in for each infinite one."""
    places = np.log(edges) if log else edges
    least_width = OPEN_WIDTH * np.ptp(places)
    if below:
        first = places[0] - max(places[1] - places[0], least_width)
        edges = np.append(np.exp(first) if log else first, edges)
    if above:
        last = places[-1] + max(places[-1] - places[-2], least_width)
        edges = np.append(edges, np.exp(last) if log else last)
    return edges


def _tick_size() -> float:
    return FontProperties(size=mpl.rcParams["xtick.labelsize"]).get_size_in_points()


def letters_along(axis: PlotAxis) -> float:
    """How many characters of a tick label fit along the width of the axes."""
    width = axis.axes.bbox.width * POINTS_PER_INCH / axis.axes.figure.dpi
    return float(width / (LETTER * _tick_size()))


def is_horizontal(axis: PlotAxis) -> bool:
    """Whether this is the x axis of its axes."""
    return axis is axis.axes.xaxis


@dataclass(frozen=True)
class Ruler:
    """Finite ascending ``edges`` for the ``bins`` of an axis, which that slice puts in order."""

    edges: Array
    label: str
    bins: slice
    names: tuple[str, ...] = ()  # of categories
    whole: bool = False  # whether each bin is one whole number
    log: bool = False
    open_below: bool = False  # whether the first bin reaches to infinity
    open_above: bool = False  # and the last one

    @classmethod
    def of(cls, axis: Axis, label: str, *, infinite: bool = True) -> Self:
        """The ruler of an axis. ``infinite`` bins get a width, or are left out."""
        if binning.is_category(axis) or len(binning.finite_edges(axis)) < 2:
            edges = np.arange(axis.size + 1, dtype=float) - 0.5
            return cls(edges, label, slice(None), names=tuple(bin_names(axis, "").names))

        edges = binning.finite_edges(axis)
        whole = axis.traits.discrete
        log = not whole and _grow_in_proportion(edges)
        if whole:  # the bin of the number k is centred on k
            edges = edges - 0.5
        if not infinite:
            return cls(edges, label, binning.finite_bins(axis), whole=whole, log=log)

        first = float(axis.edges[0])
        last = float(axis.edges[-1])
        below = math.isinf(min(first, last))
        above = math.isinf(max(first, last))
        edges = _with_open_bins(edges, log, below, above)
        ascending = slice(None, None, 1 if first < last else -1)
        return cls(
            edges, label, ascending, whole=whole, log=log, open_below=below, open_above=above
        )

    @property
    def has_widths(self) -> bool:
        """Whether a bin is a range of values."""
        return not (self.names or self.whole)

    def mark(self, axis: PlotAxis, *, may_be_log: bool = True) -> None:
        """Give a plot's axis the scale and the ticks for these bins."""
        if self.log and may_be_log and axis.get_scale() == "linear":
            if is_horizontal(axis):
                axis.axes.set_xscale("log")
            else:
                axis.axes.set_yscale("log")
        if self.names:
            self._name_ticks(axis)
        elif self.whole and axis.get_scale() == "linear":
            self._whole_ticks(axis)

    def _whole_ticks(self, axis: PlotAxis) -> None:
        formatter = ticker.ScalarFormatter(useOffset=False, useMathText=False)
        formatter.set_scientific(False)
        axis.set_major_formatter(formatter)
        digits = len(f"{np.abs(self.edges).max():.0f}")
        room = letters_along(axis) / (digits + 2)  # with a space on either side
        most = int(np.clip(room, 2, MOST_WHOLE_TICKS))
        axis.set_major_locator(ticker.MaxNLocator(most, integer=True, min_n_ticks=1))
        axis.set_minor_locator(ticker.NullLocator())

    def _name_ticks(self, axis: PlotAxis) -> None:
        places = range(0, len(self.names), math.ceil(len(self.names) / MOST_NAMES))
        names = [wrapped_if_long(text(self.names[place]), LONG_NAME) for place in places]
        longest = max(visible_length(name) for name in names)
        if is_horizontal(axis) and len(names) * (longest + 1) > letters_along(axis):
            size = SLANTED * _tick_size()
            axis.set_ticks(
                places, names, rotation=45, ha="right", rotation_mode="anchor", size=size
            )
        else:
            axis.set_ticks(places, names)
        axis.set_minor_locator(ticker.NullLocator())


# Ticks for logarithmic axes: 20, 50, 100 in place of crowded powers of ten

ROUND_STEPS = [1, 2, 5, 10]  # between evenly spaced ticks
NEARLY_LINEAR = 0.7  # an axis of fewer decades has evenly spaced ticks
# Up to so many decades, these multiples of the powers of ten have room for a label.
MULTIPLES = {1.4: (1, 2, 3, 5), 2.4: (1, 2, 5), np.inf: (1,)}
SMALLEST_PLAIN = 1e-3  # from here
LARGEST_PLAIN = 2e4  # to here, a number is no longer than its power of ten


class _LogLocator(ticker.LogLocator):
    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        decades = abs(np.log10(vmax / vmin)) if min(vmin, vmax) > 0 else np.inf
        if decades < NEARLY_LINEAR:
            even = ticker.MaxNLocator(5, steps=ROUND_STEPS).tick_values(vmin, vmax)
            return [tick for tick in even if tick > 0]
        most_decades = min(most for most in MULTIPLES if decades <= most)
        self.set_params(subs=MULTIPLES[most_decades])
        return super().tick_values(vmin, vmax)


class _LogFormatter(ticker.Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        in_view = self.axis.get_view_interval() if self.axis else [x]
        if x <= 0 or (min(in_view) >= SMALLEST_PLAIN and max(in_view) <= LARGEST_PLAIN):
            return f"{x:g}"
        mantissa, exponent = f"{x:e}".split("e")
        factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}{{\times}}"
        return rf"$\mathdefault{{{factor}10^{{{int(exponent)}}}}}$"


def tidy_logarithmic(axis: PlotAxis) -> None:
    """Give a logarithmic axis clean ticks, unless the user has chosen some."""
    if axis.get_scale() == "log" and axis.isDefault_majloc and axis.isDefault_majfmt:
        axis.set_major_locator(_LogLocator())
        axis.set_major_formatter(_LogFormatter())
        if axis.isDefault_minfmt:
            axis.set_minor_formatter(ticker.NullFormatter())
