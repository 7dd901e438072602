"""The evaluator against plain NumPy, Python's own integers and loops over events."""

import operator
import re

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hist_trigger.events.expressions import Expression
from hist_trigger.events.syntax import DEEPEST, LONGEST

FLAT = {
    "a": np.array([0.5, 2.0, -3.25, 7.0]),
    "eta": np.array([2.4, -2.4, 0.1, 0], "f4"),
    "bits": np.array([4, 3, 7, 0], "i4"),
    "tiny": np.array([0, 200, 255, 1], "u1"),
    "veto": np.array([0, 1, 0, 1], "i2"),
    "ok": np.array([True, True, False, False]),
}
WORDS = [2**63 + 1, 0, 2**64 - 1, 2**53 + 1]
GRID = np.arange(24.0).reshape(4, 2, 3)
BRANCHES = FLAT | {
    "word": np.array(WORDS, "u8"),
    "first": np.array([1, -1, 0, 5]),
    "pt": ak.Array([[40.0, 30.0], [50.0], [], [60.0, 10.0, 20.0]]),
    "match": ak.Array([[1, 0], [-1], [0], [3, 2]]),
    "square": ak.Array(np.arange(16.0).reshape(4, 4)),
    "grid": ak.Array(GRID),
    "era": ak.Array(["B", "C", "B", "a#!"]),
    "point": ak.Array([{"x": 1.0}] * 4),
    "L1:pt [GeV]": np.arange(4),
    "pass": np.array([True, False, True, False]),
}


def seeded(examples):
    return settings(max_examples=examples)


def evaluate(text, branches=BRANCHES):
    return Expression(text, branches)(branches.__getitem__)


CASES = {
    "!bits && ~ok": [False, False, False, True],
    "bits & ~4": [0, 3, 3, 0],
    "~bits & ~1 & 7": [2, 4, 0, 6],
    "(~bits >> 2) & 1": [0, 1, 0, 1],
    "bits & 2**2": [4, 0, 4, 0],
    "bits & pow(2, veto)": [0, 2, 1, 0],
    "bits / 1 & 6.0": [4, 2, 6, 0],
    "bits & (1 << first)": [0, 0, 1, 0],
    "eta > 2.4": [True, False, False, False],
    "word >> 63": [1, 0, 1, 0],
    "word > 0": [True, False, True, True],
    "word & (1 << 63)": [2**63, 0, 2**63, 0],
    "word & ~(1 << 63)": [1, 0, 2**63 - 1, 2**53 + 1],
    "word & ((1 << 64) - 1)": WORDS,
    "word % 10": [word % 10 for word in WORDS],
    "where(ok, word, 0)": [WORDS[0], 0, 0, 0],
    "word == 9007199254740992": [False] * 4,
    "bits * 2**62": [4 * 2.0**62, 3 * 2.0**62, 7 * 2.0**62, 0],
    "isnan(bits % veto)": [True, False, True, False],
    "a > 0  # low && !\n && a < 7 # high": [True, True, False, False],
    "((a > 0) &\n (bits & 4)) == 1": [True, False, False, False],
    "era == 'a#!' || era == \"C\"": [False, True, False, True],
    "where(ok, era, 'none')": ["B", "C", "none", "none"],
    "`L1:pt [GeV]` * `pass`": [0, 0, 2, 0],
    "L1:pt [GeV]": [0, 1, 2, 3],
    "pt[-1]": [30, 50, None, 20],
    "pt[:, 1]": [30, None, None, 10],
    "pt[1000000]": [None] * 4,
    "pt[first]": [30, None, None, None],
    "pt[match]": [[30, 40], [None], [None], [None, 20]],
    "pt[match[0]]": [30, None, None, None],
    "square[match]": [[1, 0], [None], [8], [15, 14]],
    "Alt$(pt[match], a)": [[30, 40], [2], [-3.25], [7, 20]],
    "Length$(pt[match])": [2, 0, 0, 1],
    "match >= 0 && pt[match] > 35": [[False, True], [False], [None], [None, False]],
    "where(ok, pt[0], -1)": [40, 50, -1, -1],
    "Max$(pt)": [40, 50, None, 60],
    "Sum$(square * a)": [3, 44, -123.5, 378],
    "Sum$(grid)": GRID.sum(axis=(1, 2)).tolist(),
    "Length$(grid)": [6] * 4,
    "len(grid)": [2] * 4,
    "ak.sum(grid, axis=-1)": GRID.sum(axis=2).tolist(),
    "ak.sum(grid, axis=1)": GRID.sum(axis=1).tolist(),
    "grid[1][-1]": GRID[:, 1, -1].tolist(),
}


@pytest.mark.parametrize("text", CASES)
def test_values(text):
    assert ak.to_list(evaluate(text)) == CASES[text]


@pytest.mark.parametrize(
    "text",
    [
        *("~veto", "(a > 1) & ~veto", "~veto && ok", "~veto & ~bits", "~veto | bits", "a * ~veto"),
        *("~veto == 1", "Sum$(~match)", "pt[~match]", "where(~veto, a, 0)", "~(bits & 4)"),
    ],
)
def test_inverted_bits_are_no_condition(text):
    with pytest.raises(ValueError, match="!veto"):
        evaluate(text)


REFUSED = [
    ("a & 1", "bits of 0.5.*&&"),
    ("a > 1 == eta > 1", "ambiguous"),
    ("a > 0 &\n bits < 2", "ambiguous"),
    ("era + 1", "text"),
    ("era == 1", "text"),
    ("'a' * 10**9", "text"),
    ("point", "leaf list.*point.x"),
    ("pt.size()", r"Length\$"),
    ("sum(pt, axis=0)", "option"),
    ("sqrt(a, a)", "takes 1"),
    ("a = 1", "character 3"),
    ("(a", "not closed"),
    ("pt[0.5]", "no whole number"),
    ("pt[1000001]", "limit of 1,000,000"),
    ("pt[-10**30]", "limit of 1,000,000"),
    ("9**9**9", "limit"),
    ("9.0**9**9", "limit"),
    ("1 << 10**9", "limit"),
    ("bits << 10**9", "limit"),
    ("bits & 2**64", "limit"),
    ("*".join(["10**300"] * 1000), "limit"),
    ("9" * 5000, "limit"),
    ("a" + " " * LONGEST, "limit is 200,000"),
    ("!" * 20_000 + "a", "limit of 200"),
    ("(" * (DEEPEST + 1) + "a" + ")" * (DEEPEST + 1), "limit of 200"),
    *((start * 5000 + "a", "limit of 200") for start in ("abs(", "pt[", "a^", "a<", "not ")),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[text[:20] for text, _ in REFUSED])
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message) as caught:
        evaluate(text)
    assert len(str(caught.value)) < 600


@pytest.mark.parametrize("joint", ["||", "|", "+", " or "])
def test_a_long_list_of_runs(joint):
    run = np.arange(299_000, 303_000)
    text = joint.join(f"(run == {number})" for number in range(300_000, 302_000, 2))
    expected = (run >= 300_000) & (run < 302_000) & (run % 2 == 0)
    np.testing.assert_array_equal(evaluate(text, {"run": run}), expected)


def test_the_deepest_nesting_works():
    text = "1 + (" * DEEPEST + "bits" + ")" * DEEPEST
    np.testing.assert_array_equal(evaluate(text), FLAT["bits"] + DEEPEST)


def _forms(forms, *operands):
    """Pairs of a text and its value in NumPy."""

    def build(form, *parts):
        with np.errstate(all="ignore"):
            value = forms[form](*(value for _, value in parts))
        return form.format(*(text for text, _ in parts)), np.asarray(value, dtype=float)

    return st.builds(build, st.sampled_from(list(forms)), *operands)


UNARY = {
    "(-{})": np.negative,
    "(!{})": np.logical_not,
    "(not {})": np.logical_not,
    "abs({})": np.abs,
    "TMath::Sqrt({})": np.sqrt,
    "np.tanh({})": np.tanh,
    "({}^2)": np.square,
    "({} % 3)": lambda a: a % 3,
    "({} / 0.7)": lambda a: a / 0.7,
}
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} < {})": np.less,
    "({} >= {})": np.greater_equal,
    "({} == {})": np.equal,
    "({} && {})": np.logical_and,
    "({} or {})": np.logical_or,
    "(({} > 1) & ~({} > 1))": lambda a, b: (a > 1) & ~(b > 1),
    "({} < 2 <= {})": lambda a, b: (a < 2) & (b >= 2),
    "max({}, {})": np.maximum,
    "hypot({}, {})": np.hypot,
    "where(ok, {}, {})": lambda a, b: np.where(FLAT["ok"], a, b),
}
FORMULAS = st.recursive(
    st.sampled_from([(name, values.astype(float)) for name, values in FLAT.items()])
    | st.sampled_from([0, 1, 3, 2.4, 1e-3]).map(lambda n: (repr(n), np.float64(n))),
    lambda inner: _forms(UNARY, inner) | _forms(BINARY, inner, inner),
    max_leaves=8,
)


@seeded(200)
@given(FORMULAS)
def test_formulas_equal_numpy_on_events_and_on_objects(formula):
    text, expected = formula
    lists = {name: ak.unflatten(values, [3, 0, 1]) for name, values in FLAT.items()}
    for branches in (FLAT, lists):
        value = evaluate(text, branches)
        value = ak.flatten(value) if isinstance(value, ak.Array) else value
        np.testing.assert_allclose(np.asarray(value, dtype=float), expected, rtol=1e-12)


@seeded(200)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["+", "-", "*", "& ", "|", "+ -", "% 7 *", "// 3 -", "** 2 +"]),
            st.sampled_from(["bits", "tiny", "veto", "3", "(tiny >> 2)", "(1 << bits)"]),
        ),
        max_size=4,
    )
)
def test_precedence_is_that_of_python(terms):
    text = "bits " + " ".join(f"{symbol} {operand}" for symbol, operand in terms)
    wide = {name: FLAT[name].astype(np.int64) for name in ("bits", "tiny", "veto")}
    np.testing.assert_array_equal(evaluate(text), eval(text, wide))


WHOLE = {"+": operator.add, "-": operator.sub, "*": operator.mul}
WHOLE |= {"%": operator.mod, "//": operator.floordiv, "<": operator.lt, "==": operator.eq}


@seeded(200)
@given(
    st.integers(0, 2**64 - 1) | st.sampled_from(WORDS),
    st.integers(-(2**63), 2**63 - 1).filter(bool),
    st.sampled_from(list(WHOLE)),
)
def test_whole_numbers_never_wrap(u, i, symbol):
    expected = WHOLE[symbol](u, i)
    branches = {"u": np.array([u], "u8"), "i": np.array([i], "i8")}
    for text in (f"u {symbol} i", f"u {symbol} {i}", f"{u} {symbol} i"):
        [value] = evaluate(text, branches).tolist()
        assert value == (expected if -(2**63) <= expected < 2**64 else pytest.approx(expected))


@seeded(60)
@given(
    st.lists(
        st.tuples(st.lists(st.integers(1, 99), max_size=3), st.lists(st.integers(-2, 4))),
        min_size=1,
        max_size=4,
    )
)
def test_indices_equal_a_loop(events):
    branches = {"v": ak.Array([v for v, _ in events]), "i": ak.Array([i for _, i in events])}
    expected = [[v[j] if 0 <= j < len(v) else None for j in i] for v, i in events]
    assert evaluate("v[i]", branches).tolist() == expected
    assert evaluate("v[-1]", branches).tolist() == [v[-1] if v else None for v, _ in events]


OPERANDS = [*map("`{}`".format, BRANCHES), "0", "1", "-1", "2.5", "1e308", "2**64", "'B'", "true"]
SYMBOLS = ["+", "-", "*", "/", "//", "%", "^", "<<", ">>", "&", "|", "&&", "||", "==", "<"]
ONE = ["-{}", "!{}", "~{}", "abs({})", "log({})", "Sum$({})", "Max$({})", "len({})", "all({})"]
TWO = [f"({{}} {symbol} {{}})" for symbol in SYMBOLS]
TWO += ["{}[{}]", "Alt$({}, {})", "min({}, {})", "where({0}, {1}, {0})"]
WELL_FORMED = st.recursive(
    st.sampled_from(OPERANDS),
    lambda inner: (
        st.builds(str.format, st.sampled_from(ONE), inner)
        | st.builds(str.format, st.sampled_from(TWO), inner, inner)
    ),
    max_leaves=5,
)
JUMBLED = st.lists(st.sampled_from([*OPERANDS, *SYMBOLS, *"()[],:.`'#$!~\n\0", "max(", ",axis=1"]))


@seeded(600)
@given(WELL_FORMED | JUMBLED.map("".join) | st.text())
def test_any_text_gives_a_value_or_an_error_that_quotes_it(text):
    try:
        value = Expression(text, BRANCHES)(lambda name: BRANCHES.get(name, FLAT["a"]))
    except ValueError as error:
        value = error
    if isinstance(value, ValueError):
        assert re.match(re.escape(repr(text)[:50]) + ".* [a-z]+ ", str(value))
    else:
        assert isinstance(value, int | float | str) or len(value) == 4
