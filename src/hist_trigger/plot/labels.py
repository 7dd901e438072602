"""Turn users' labels into text that matplotlib can always draw.

ROOT's markup and valid mathtext are typeset. Anything else is shown as it was typed.
"""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import matplotlib as mpl
from matplotlib.mathtext import MathTextParser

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
# ROOT's TLatex commands that take arguments in braces, as mathtext with a %s for each.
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
# A TLatex symbol: "#Deltat" is a symbol and a letter, but "#muons" is a word.
_SYMBOL = re.compile(rf"#({'|'.join(sorted(SYMBOLS, key=len, reverse=True))})(?![a-z]{{2}})")
_SCRIPT = re.compile(r"[_^](?=\{)")
# The letters before a TLatex subscript or superscript.
_BASE = re.compile(r"[A-Za-z0-9]+(?=[_^]\{)")
_IN_FORMULA = {" ": r"\ ", "\\": r"\backslash "} | {sign: "\\" + sign for sign in "%#_${}"}


class _Piece(NamedTuple):
    """A piece of a ROOT title after conversion: some mathtext, or one plain character."""

    text: str
    is_math: bool


def _closing_brace(title: str, start: int) -> int:
    """The index of the brace in ``title`` that closes the one at index ``start``."""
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
    """Convert the TLatex in the braces that open at ``start``; return it and the next index."""
    end = _closing_brace(title, start)
    formula = ""
    for piece in _pieces(title[start + 1 : end]):
        formula += piece.text if piece.is_math else _IN_FORMULA.get(piece.text, piece.text)
    return formula, end + 1


def _piece_at(title: str, start: int) -> tuple[_Piece, int]:
    """Convert the TLatex command or character at ``start``; return it and the next index."""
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
    """Split a ROOT title into plain characters and pieces of mathtext."""
    pieces = []
    place = 0
    while place < len(title):
        piece, place = _piece_at(title, place)
        pieces.append(piece)
    return pieces


def _from_root(title: str) -> str:
    """Convert the TLatex markup in a title to upright mathtext, as ROOT would set it.

    Raises ValueError if the markup is broken.
    """
    result = ""
    for is_math, run in itertools.groupby(_pieces(title), key=lambda piece: piece.is_math):
        joined = "".join(piece.text for piece in run)
        result += rf"$\mathrm{{{joined.strip()}}}$" if is_math else joined
    return result


# Users' labels


_FORMULA = re.compile(r"((?<!\\)\$.*?(?<!\\)\$)")
_WORD = re.compile(r"(?:(?<!\\)\$.*?(?<!\\)\$|\S)+")  # one word of a label; a formula counts as one
_DOLLAR = re.compile(r"(?<!\\)\$")
_ROOT_FUNCTION = re.compile(r"\b(Sum|Max|Min|MaxIf|MinIf|Length|Alt)\$\(")
# Text between dollar signs that is no formula, as in "5 $ or 6 $" and "$5-$10".
_PRICES = re.compile(r"\$(\s[^\\_^{]*|[^\\_^{]*[\s-])\$")
_FOR_LATEX = {"≤": r"$\leq$", "≥": r"$\geq$", "±": r"$\pm$", "∞": r"$\infty$"}
_FOR_LATEX |= {sign: f"${sign}$" for sign in "<>|"}
_FOR_LATEX |= {sign: "\\" + sign for sign in "%#&_"}


def _can_be_set(line: str) -> bool:
    """Whether matplotlib can typeset the formulae in one line of a label."""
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
    """Convert the ROOT markup in one line, and escape dollar signs that open no valid formula."""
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
    """Escape the characters of plain text that are special to LaTeX."""
    characters = re.findall(r"\\.|.", plain)  # one that is escaped already stays so
    return "".join(_FOR_LATEX.get(character, character) for character in characters)


def text(label: object) -> str:
    """Make a label safe to draw: typeset its mathtext and ROOT markup if valid, else keep it."""
    lines = [_typeset(line) for line in str(label).replace("\t", " ").splitlines()]
    if mpl.rcParams["text.usetex"]:
        lines = [_outside_formulae(_for_latex, line) for line in lines]
    return "\n".join(lines)


def visible_length(typeset: str) -> int:
    """The approximate number of characters that a label shows once its mathtext is typeset."""
    without_markup = re.sub(r"\\math..|[${}^_]", "", typeset)
    return len(re.sub(r"\\[a-zA-Z]+", "x", without_markup))  # a command shows one symbol


def wrapped(typeset: str, width: float) -> str:
    """Break the lines of a typeset label that exceed ``width`` characters, but never a formula."""
    lines: list[str] = []
    for paragraph in typeset.split("\n"):
        words = _WORD.findall(paragraph) if visible_length(paragraph) > width else [paragraph]
        lines += words[:1]
        for word in words[1:]:
            if visible_length(f"{lines[-1]} {word}") > width:
                lines.append(word)
            else:
                lines[-1] += f" {word}"
    return "\n".join(lines)


def split_unit(label: str) -> tuple[str, str]:
    """The quantity and the unit of a label such as "Offline pT [GeV]"."""
    found = re.fullmatch(r"(.+?)\s+\[([^\[\]]+)\]", label)
    if found is None:
        return label, ""
    return found[1], found[2]


def with_unit(quantity: str, unit: str) -> str:
    """An axis label such as "Width [GeV]". The unit may be empty."""
    return f"{quantity} [{unit}]" if unit else quantity
