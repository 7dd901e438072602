"""ROOT's TLatex markup as matplotlib's mathtext. Only the marked parts become formulae."""

import itertools
import re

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
# The commands that take arguments in braces. Fonts, colours and shifts are left to the style.
COMMANDS = {name: rf"\{name}{{%s}}" for name in ("sqrt", "hat", "tilde", "vec", "dot", "ddot")}
COMMANDS |= {"bar": r"\overline{%s}", "it": r"\mathit{%s}", "bf": r"\mathbf{%s}"}
COMMANDS |= {"slash": r"%s\!\!\!\!/\,", "frac": r"\frac{%s}{%s}"}
COMMANDS |= {"splitline": r"\genfrac{}{}{0}{0}{%s}{%s}"}
COMMANDS |= dict.fromkeys(("font", "color", "scale", "kern", "lower"), "{%s}")

_COMMAND = re.compile(rf"#({'|'.join(COMMANDS)})(?:\[[^\]]*\])?(?=\{{)")
# "#Deltat" is a symbol and a letter, but "#muons" is a word.
_SYMBOL = re.compile(rf"#({'|'.join(sorted(SYMBOLS, key=len, reverse=True))})(?![a-z]{{2}})")
_SCRIPT = re.compile(r"[_^](?=\{)")
_BASE = re.compile(r"[A-Za-z0-9]+(?=[_^]\{)")
_IN_FORMULA = {" ": r"\ ", "\\": r"\backslash "} | {sign: "\\" + sign for sign in "%#_${}"}


def _group(title: str, start: int) -> tuple[str, int]:
    """The braces that open at ``start`` as a formula, and the place after them."""
    depth = 0
    for end in range(start, len(title) if title.startswith("{", start) else 0):
        depth += (title[end] == "{") - (title[end] == "}")
        if not depth:
            parts = _parts(title[start + 1 : end])
            return "".join(p if marked else _IN_FORMULA.get(p, p) for p, marked in parts), end + 1
    raise ValueError(f"the braces of {title!r} are not balanced")


def _parts(title: str) -> list[tuple[str, bool]]:
    """Pieces of mathtext and single plain characters, with a flag for the former."""
    parts, at = [], 0
    while at < len(title):
        if found := _COMMAND.match(title, at):
            arguments, at = [], found.end()
            for _ in range(COMMANDS[found[1]].count("%s")):
                argument, at = _group(title, at)
                arguments.append(argument)
            parts.append((COMMANDS[found[1]] % tuple(arguments), True))
        elif found := _SCRIPT.match(title, at):
            argument, at = _group(title, found.end())
            parts.append((f"{found[0]}{{{argument}}}", True))
        elif found := _SYMBOL.match(title, at) or _BASE.match(title, at):
            parts.append((SYMBOLS[found[1]] if found.groups() else found[0], True))
            at = found.end()
        else:
            parts.append((title[at], False))
            at += 1
    return parts


def from_root(title: str) -> str:
    """The title with its markup between dollar signs, upright as ROOT sets it.

    Raises ValueError if the markup is broken.
    """
    pieces = []
    for marked, run in itertools.groupby(_parts(title), key=lambda part: part[1]):
        joined = "".join(piece for piece, _ in run)
        pieces.append(rf"$\mathrm{{{joined.strip()}}}$" if marked else joined)
    return "".join(pieces)
