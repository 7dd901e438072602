"""The names by which the branches and leaves of a tree are known."""

from collections import defaultdict
from typing import Any, NamedTuple


class Column(NamedTuple):
    """A branch by its path, and one leaf of it if it is a leaf list."""

    path: str
    leaf: str | None = None

    def __str__(self) -> str:
        return self.path if self.leaf is None else f"{self.path}/{self.leaf}"


def _dotted(path: str) -> str:
    """ROOT's ``object.member``. A sub-branch may carry the name of its parent already."""
    name = ""
    for part in path.split("/"):
        name = (part if not name or part.startswith(f"{name}.") else f"{name}.{part}").rstrip(".")
    return name


def of_ttree(branches: dict[str, Any]) -> dict[str, list[Column]]:
    """Each name with the columns that it may mean; more than one makes it ambiguous.

    A full path goes before the short name of a sub-branch, and that before the name of a leaf.
    """
    short, of_leaves = (defaultdict[str, list[Column]](list) for _ in range(2))
    for path, branch in branches.items():
        for name in {path.rpartition("/")[2], _dotted(path)}:
            short[name].append(Column(path))
        if branch.classname != "TBranch":
            continue
        leaves = [str(leaf.member("fName")) for leaf in branch.member("fLeaves")]
        for leaf in leaves if leaves != [branch.name] else ():
            for name in (leaf, f"{_dotted(path)}.{leaf}", f"{path}/{leaf}"):
                of_leaves[name].append(Column(path, leaf if len(leaves) > 1 else None))
    return {**of_leaves, **short, **{path: [Column(path)] for path in branches}}
