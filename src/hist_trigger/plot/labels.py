"""Users' labels in a form that matplotlib can always draw."""

import re

import matplotlib as mpl
from matplotlib.mathtext import MathTextParser

from .root_titles import from_root

LEAST_P = 1e-4  # a smaller p-value says no more than this one
_FORMULA = re.compile(r"((?<!\\)\$.*?(?<!\\)\$)")
_DOLLAR = re.compile(r"(?<!\\)\$")
_ROOT_FUNCTION = re.compile(r"\b(Sum|Max|Min|MaxIf|MinIf|Length|Alt)\$\(")
# What stands between the dollar signs of "5 $ or 6 $" and "$5-$10".
_PRICES = re.compile(r"\$(\s[^\\_^{]*|[^\\_^{]*[\s-])\$")
_FOR_LATEX = {"≤": r"$\leq$", "≥": r"$\geq$", "±": r"$\pm$", "∞": r"$\infty$"}
_FOR_LATEX |= {sign: f"${sign}$" for sign in "<>|"} | {sign: "\\" + sign for sign in "%#&_"}


def _can_be_set(line: str) -> bool:
    if mpl.rcParams["text.usetex"] or not _DOLLAR.search(line):
        return len(_DOLLAR.findall(line)) % 2 == 0
    try:
        MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return True


def _typeset(line: str) -> str:
    line = _ROOT_FUNCTION.sub(r"\1\\$(", line)
    if not _can_be_set(line) or any(map(_PRICES.fullmatch, _FORMULA.findall(line))):
        line = _DOLLAR.sub(r"\\$", line)
    parts = _FORMULA.split(line)  # plain text and the user's own formulae in turn
    try:
        parts[::2] = map(from_root, parts[::2])
    except (ValueError, RecursionError):
        return line
    return typeset if _can_be_set(typeset := "".join(parts)) else line


def _for_latex(line: str) -> str:
    parts = _FORMULA.split(line)
    parts[::2] = (re.sub(r"\\.|.", lambda s: _FOR_LATEX.get(s[0], s[0]), p) for p in parts[::2])
    return "".join(parts)


def text(label: object) -> str:
    """A label with its mathtext and its ROOT markup typeset if they can be, else as typed."""
    lines = map(_typeset, str(label).replace("\t", " ").splitlines())
    return "\n".join(map(_for_latex, lines) if mpl.rcParams["text.usetex"] else lines)


def visible_length(typeset: str) -> int:
    """Roughly how many characters a typeset label shows."""
    return len(re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"\\math..|[${}^_]", "", typeset)))


def wrapped(typeset: str, width: int) -> str:
    """A typeset label on lines of about ``width`` characters. No formula is cut in two."""
    lines = []
    for paragraph in typeset.split("\n"):
        lines.append("")
        for word in re.findall(r"(?:(?<!\\)\$.*?(?<!\\)\$|\S)+", paragraph):
            if lines[-1] and visible_length(f"{lines[-1]} {word}") > width:
                lines.append("")
            lines[-1] = f"{lines[-1]} {word}".lstrip()
    return "\n".join(lines)


def split_unit(label: str) -> tuple[str, str]:
    """The quantity and the unit of a label such as "Offline pT [GeV]"."""
    found = re.fullmatch(r"(.+?)\s+\[([^\[\]]+)\]", label)
    return (found[1], found[2]) if found else (label, "")


def chance(p_value: float) -> str:
    """What follows the "p" of a test."""
    return f"< {LEAST_P:g}" if p_value < LEAST_P else f"= {p_value:.2g}"
