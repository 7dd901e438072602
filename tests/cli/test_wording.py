"""The command's errors and warnings name its flags, where those of Python name arguments."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from truth import events, sample

import hist_trigger as ht

SOURCE = Path(ht.__file__).parent
BINS = "--online-bins 300 0 300 --offline-bins 70 0 70"
TREE = f"measure in.root:Events --threshold 100 --online x --offline y {BINS}"
BAND = "measure in.root:band --threshold 100"
WEIGHTED_TREE = Path(__file__).parents[1] / "events" / "data" / "trees.root"


@pytest.fixture
def stderr(command):
    """Run a line beside a file of events and a histogram, and return its messages."""
    x, y = events(3e4)
    with_nan = y.copy()
    with_nan[:3] = np.nan
    with uproot.recreate("in.root") as file:
        file["band"] = sample(1e5)
        file.mktree("Events", {"x": x, "y": y, "with_nan": with_nan})
    return lambda line: command(line)[2]


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("flags", "printed"),
    [
        ("--offline with_nan", "events read; exclude them with --cut if that is expected\n"),
        ("--cut 0.5*(x>0)", "only selects; pass the factor as --weight, or write the cut as"),
        ("--cut 'sum(x, keepdims=1)'", "keepdims=1)' passes an option other than axis=1\n"),
    ],
)
def test_messages_about_events_name_flags(stderr, flags, printed, workers):
    assert printed in stderr(f"{TREE} {flags} --workers {workers}")


def test_the_weight_of_a_tree_is_quoted_for_the_shell(stderr):
    line = f"measure {WEIGHTED_TREE}:Weighted --threshold 100 --online a --offline a {BINS}"
    assert "to apply it, pass --weight 'Weight$', or" in stderr(line)


def test_lists_are_matched_in_python(stderr):
    lists = {"x": ak.Array([[110.0, 120.0], []]), "y": ak.Array([[22.0], [30.0]])}
    with uproot.recreate("in.root") as file:
        file.mktree("Events", lists)
    assert "so match the objects in Python with ht.fill, and keep" in stderr(TREE)


def test_python_gets_its_own_wording(stderr):
    h = hist.new.Reg(70, 0, 70, name="y").Double()
    with pytest.warns(ht.TriggerWarning, match="exclude them with cut= if"):
        ht.fill(h, "in.root", columns={"y": "with_nan"})
    with pytest.raises(ValueError, match=r"axis=1; use a function of the chunk$"):
        ht.fill(h, "in.root", columns={"y": "sum(x, keepdims=1)"})


@pytest.mark.parametrize(
    ("flags", "printed"),
    [
        ("--range 9 6", "--range 9(.0)? 6(.0)? is reversed or empty; give the lower end first"),
        ("--plateau 1 1.2", "--plateau 1 1.2 "),
        ("--fixed sigma=-1", "--fixed sigma is -1"),
        ("--fixed width=1", "--fixed names"),
        ("--online-efficiency 2", "--online-efficiency 2"),
        ("--online pt", "--online 'pt' is an unknown axis"),
        ("--export fit.root", "for a ROOT file use --output"),
    ],
)
def test_messages_of_the_method_name_flags(stderr, flags, printed):
    assert re.search(printed, stderr(f"{BAND} {flags}"))


def test_the_words_of_the_user_stay_as_they_are(stderr):
    assert "'weight=1; range= 2' is no valid" in stderr(f"{TREE} --cut 'weight=1; range= 2'")
    assert "there is no file cut=1.root;" in stderr("measure cut=1.root --threshold 100")


def test_a_message_takes_one_line(stderr):
    printed = stderr("measure 'two\nlines.root' --threshold 100")
    assert "there is no file two lines.root;" in printed
    assert printed.count("\n") == 1


def test_bad_flags_are_refused_before_the_slow_imports():
    code = (
        "import sys; from hist_trigger.cli import main;"
        "print(main('measure a.root --threshold 1 --online-bins 0 0 1'.split()), *sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    status, *loaded = done.stdout.split()
    assert status == "1"
    assert "a whole number of bins" in done.stderr
    assert not set(loaded) & {"uproot", "awkward", "matplotlib"}


# The last is argparse's own error, which only the command raises.
WORDED_CALLS = {"Text", "python_only", "option", "ArgumentTypeError"}


def plain_strings(node):
    """The strings below a node, without docstrings, reprs and those with a command's wording."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.FunctionDef) and node.name == "__repr__":
        return
    if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in WORDED_CALLS:
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node
    for child in ast.iter_child_nodes(node):
        yield from plain_strings(child)


@pytest.fixture
def python_spellings(command):
    """A function that finds, in source code, the plain strings with such as ``spectrum=``."""
    flags = re.findall(r"--([\w-]+)", command("measure --help")[1])
    arguments = set()
    for function in (ht.trigger_efficiency, ht.fill, ht.Efficiency.fit):
        arguments.update(inspect.signature(function).parameters)
    names = arguments & {flag.replace("-", "_") for flag in flags}
    assert {"spectrum", "online_efficiency", "cut", "range"} <= names
    spelling = re.compile(rf"(?<![\w./-])({'|'.join(names)})=(?!=)")

    def find(code):
        return [node for node in plain_strings(ast.parse(code)) if spelling.search(node.value)]

    return find


def test_the_guard_finds_only_plain_strings(python_spellings):
    code = """
"The docstring may say spectrum=."
plain = "pass spectrum= to it"
formatted = f"range={low} is reversed"
worded = Text("pass cut=", "pass --cut") + messages.python_only("or floor=True")
"""
    assert [node.lineno for node in python_spellings(code)] == [3, 4]


def test_no_plain_string_names_an_argument_that_is_a_flag(python_spellings):
    """Build such a message with ``option``, ``Text`` or ``python_only``."""
    found = [
        f"{path.relative_to(SOURCE)}:{node.lineno}: {node.value}"
        for path in sorted(SOURCE.rglob("*.py"))
        if path.parent.name != "plot"  # the command passes no option of the user's to a plot
        for node in python_spellings(path.read_text(encoding="utf-8"))
    ]
    assert not found, "\n".join(found)
