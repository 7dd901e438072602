"""The shape of the package: its public names, its layers and what an import costs."""

import ast
import inspect
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import hist_trigger as ht

SOURCE = Path(ht.__file__).parent
LAYERS = (
    "__main__ __init__ cli events api results plot storage fitting estimators curves toys "
    "minimiser binning numerics models _arguments _workers _progress _text "
    "warnings messages _typing"
)
API = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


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


def test_the_version_is_the_distributions():
    assert ht.__version__ == version("hist-trigger")
    assert (SOURCE / "py.typed").exists()
