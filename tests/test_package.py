"""The shape of the package: its public names, its layers, its style and its metadata."""

import ast
import inspect
import re
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import hist
import pytest
import yaml

import hist_trigger as ht

ROOT = Path(__file__).parents[1]
SOURCE = Path(ht.__file__).parent
LAYERS = (
    "__main__ __init__ cli validation events api results plot storage evaluate combination slices "
    "compare fitting estimators curves toys minimiser binning numerics models significance "
    "_arguments _workers _progress _text _moved warnings messages _typing"
)
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


def test_imports_point_down():
    order = LAYERS.split()
    for path in SOURCE.rglob("*.py"):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                for target in {name.partition(".")[0] for name in names} & set(order):
                    assert order.index(target) > order.index(parts[0]), f"{path} imports {target}"


def test_heavy_libraries_wait_until_they_are_used():
    code = (
        "import sys, hist; before = set(sys.modules); import hist_trigger as ht;"
        "ht.toys.Toy().sample(1e4, seed=1).trigger_efficiency(100).fit('erf').point(0.9);"
        "print(*set(sys.modules) - before)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"pyarrow", "h5py"}
    assert not loaded & {"uproot", "awkward", "matplotlib", "dask", "scipy.stats", "tqdm"}


def test_our_own_modules_wait_until_they_are_used():
    code = (
        "import sys, hist_trigger as ht; print(*sys.modules);"
        "ht.toys.Toy().sample(1e4, seed=1).trigger_efficiency(100).fit('erf'); print(*sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    on_import, after_a_fit = (
        {name.split(".")[1] for name in line.split() if name.startswith("hist_trigger.")}
        for line in output.splitlines()
    )
    assert on_import == {"_moved", "warnings"}
    assert not after_a_fit & {"events", "cli", "plot", "storage"}


def test_every_public_name_is_documented():
    assert [name for name in dir(ht) if name != "__version__"] == sorted(ht.__all__)
    assert [name for name in ht.__all__ if f"::: hist_trigger.{name}\n" not in API] == []
    things = {name: getattr(ht, name) for name in ht.__all__}
    things |= {n: getattr(part, n) for part in (ht.models, ht.toys) for n in part.__all__}
    for kind in (ht.Efficiency, ht.Fit, ht.Comparison, ht.Trend, ht.Corrected):
        things |= {n: member for n, member in vars(kind).items() if not n.startswith("_")}
    assert [name for name, thing in things.items() if not thing.__doc__] == []
    assert inspect.signature(ht.scan).parameters.keys() - {"thresholds"} == (
        inspect.signature(ht.trigger_efficiency).parameters.keys() - {"threshold"}
    )


def test_no_folder_hides_a_public_name():
    assert {path.stem for path in SOURCE.iterdir()} & set(ht.__all__) == {"models", "toys"}


def test_the_version_is_the_distributions():
    assert ht.__version__ == version("hist-trigger")
    assert (SOURCE / "py.typed").exists()


def test_the_citation_has_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == ht.__version__


def test_the_workflow_runs_the_readmes_command_on_the_oldest_and_newest_python():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    supported = re.findall(r"Python :: (3\.\d+)", " ".join(project["classifiers"]))
    workflow = yaml.safe_load((ROOT / ".github/workflows/tests.yml").read_text(encoding="utf-8"))
    job = workflow["jobs"]["tests"]
    assert project["requires-python"] == f">={supported[0]}"
    assert job["strategy"]["matrix"]["python"] == [supported[0], supported[-1]]
    command = job["steps"][-2]["run"].splitlines()[-1]
    assert "pytest" in command
    assert command in (ROOT / "README.md").read_text(encoding="utf-8").splitlines()


# Docstrings


def public_methods(kind):
    """Our methods of a class. Those that it shares with hist are as in hist, and need no more."""
    methods = {}
    for name, method in inspect.getmembers(kind, inspect.isroutine):
        ours = (getattr(method, "__module__", None) or "").startswith("hist_trigger")
        public = not name.startswith("_") or name == "__call__"
        as_in_hist = issubclass(kind, hist.Hist) and hasattr(hist.Hist, name)
        if ours and public and not as_in_hist:
            methods[f"{kind.__name__}.{name}"] = method
    return methods


def public_calls():
    calls = {}
    for module in (ht, ht.models, ht.toys):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing):
                calls[name] = thing
            elif inspect.isclass(thing):
                calls |= public_methods(thing)
    return calls


def sections(docstring):
    """The text under each heading of a numpy-style docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described_parameters(section):
    """The names in lines such as "low, high" and "**style : dict", above their descriptions."""
    names = []
    for line in section.splitlines():
        if not line.startswith(" "):
            names += re.findall(r"\w+", line.partition(":")[0])
    return names


@pytest.mark.parametrize("name", public_calls())
def test_docstrings_have_parameters_and_returns(name):
    call = public_calls()[name]
    signature = inspect.signature(call)
    found = sections(inspect.getdoc(call))
    arguments = [argument for argument in signature.parameters if argument != "self"]
    assert sorted(described_parameters(found.get("Parameters", ""))) == sorted(arguments)
    if signature.return_annotation not in (None, "None"):
        assert found.get("Returns", "").strip()


# One statement on each line


def is_display(node):
    return isinstance(node, ast.Tuple | ast.List)


def is_swap(target, value):
    names = sorted(ast.unparse(element) for element in target.elts)
    return names == sorted(ast.unparse(element) for element in value.elts)


def packs_values(target, value):
    """Whether this is ``a, b = f(x), g(y)``, in any branch of a conditional."""
    if isinstance(value, ast.IfExp):
        return packs_values(target, value.body) or packs_values(target, value.orelse)
    return is_display(target) and is_display(value) and not is_swap(target, value)


def is_tuple_of_numbers(node):
    if not isinstance(node, ast.Tuple):
        return False
    return all(re.fullmatch(r"-?\d[\d._e+-]*", ast.unparse(element)) for element in node.elts)


def names_taken_apart(tree):
    """The names X in ``X[1]`` and in ``a, b = X``."""
    names = set()
    for node in ast.walk(tree):
        picks_one = isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant)
        unpacks = isinstance(node, ast.Assign) and is_display(node.targets[0])
        if (picks_one or unpacks) and isinstance(node.value, ast.Name):
            names.add(node.value.id)
    return names


def packed_assignments(code):
    """The lines that assign several values at once, or hide constants in a tuple to pick from."""
    tree = ast.parse(code)
    taken_apart = names_taken_apart(tree)
    lines = []
    for node in ast.walk(tree):
        if not isinstance(node, ast.Assign | ast.AnnAssign):
            continue
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        for target in targets:
            hides_constants = is_tuple_of_numbers(node.value) and ast.unparse(target) in taken_apart
            if hides_constants or packs_values(target, node.value):
                lines.append(node.lineno)
    return lines


@pytest.mark.parametrize(
    ("code", "lines"),
    [
        ("a, b = f(x), g(y)", [1]),
        ("A, B = 1, 2", [1]),
        ("a, b = b, a + b", [1]),
        ("a, b = f(x) if x else (0, 1)", [1]),
        ("LIMITS = (1e-3, -2)\nlow = LIMITS[0]", [1]),
        ("LIMITS = (1, 2)\nlow, high = LIMITS", [1]),
        ("a, b = b, a", []),
        ("a, b = f(x)", []),
        ("LEVELS = (0.5, 0.9)\npoints = [f(level) for level in LEVELS]", []),
    ],
)
def test_packed_assignments_are_recognised(code, lines):
    assert packed_assignments(code) == lines


def test_no_assignment_packs_several_values():
    packed = []
    for path in sorted(SOURCE.rglob("*.py")):
        for line in packed_assignments(path.read_text(encoding="utf-8")):
            packed.append(f"{path.relative_to(SOURCE)}:{line}")
    assert packed == []
