"""Read the branches, leaves and aliases of a TTree or an RNTuple.

Only plain columns are asked of uproot: on an RNTuple, it silently ignores cuts, expressions and
misspelt names.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
import uproot
from numpy.typing import NDArray
from uproot.interpretation.identify import UnknownInterpretation

from .. import _arguments
from ..messages import Message, Text, python_only, text_of
from .arrays import depth
from .expressions import Expression
from .files import blamed_on, open_root_file
from .reader import (
    CHUNK_BYTES,
    CHUNK_ENTRIES,
    MOST_LISTED,
    Ranges,
    Reader,
    Remarks,
    longest_piece,
    ranges_of_length,
)
from .syntax import LONGEST_QUOTE, quoted

DEEPEST_ALIAS = 50  # levels of nested TTree aliases: far beyond real use, and within Python's stack
# The entries in a chunk for a user's function, which may read many branches.
FUNCTION_ENTRIES = CHUNK_ENTRIES // 5
# A ROOT cluster up to this many chunks long is read whole, to unpack it only once.
WHOLE_CLUSTER = 2

TREE_WEIGHT = "Weight$"  # the name under which an expression reads the TTree's own weight
_UNUSED_WEIGHT = Message(
    "the tree has a weight of its own ({example}), which TTree::Draw would apply and this "
    "histogram lacks",
    "to apply it, pass "
    + Text('weight="Weight$"', "--weight 'Weight$'")
    + ", or multiply your weight by Weight$",
)


def is_tree(classname: str) -> bool:
    """Whether a ROOT class holds events."""
    return classname in ("TTree", "TNtuple", "TNtupleD") or classname.endswith("RNTuple")


def _choose_tree(file: Any, path: str, name: str | None) -> str:
    """Check that a file has the tree ``name``, or without a name find its only tree."""
    with blamed_on(path):
        classes = file.classnames(cycle=False)
    trees = [key for key, classname in classes.items() if is_tree(classname)]
    if name is not None:
        without_cycle = name.partition(";")[0].strip("/")
        if without_cycle not in trees:
            nearest = _arguments.nearest(name, trees)
            raise ValueError(f"{path} has no tree {name!r}; its nearest trees: {nearest}")
        return name
    if not trees:
        raise ValueError(f"{path} has 0 trees; give a file of events")
    if len(trees) > 1:
        listed = _arguments.nearest("", trees, MOST_LISTED)
        remedy = "name one " + python_only("with tree= or ") + f"as FILE:NAME: {listed}"
        raise ValueError(Message(f"{path} has {len(trees)} trees", remedy))
    return str(trees[0])


class _Column(NamedTuple):
    """A branch by its path, and one leaf of it if it is a leaf list."""

    path: str
    leaf: str | None = None

    def __str__(self) -> str:
        return self.path if self.leaf is None else f"{self.path}/{self.leaf}"


def _dotted(path: str) -> str:
    """Convert uproot's path of a sub-branch to ROOT's spelling, ``object.member``."""
    name = ""
    for part in path.split("/"):
        is_complete = not name or part.startswith(f"{name}.")
        name = part if is_complete else f"{name}.{part}"
        name = name.rstrip(".")
    return name


def _columns_by_name(branches: dict[str, Any]) -> dict[str, list[_Column]]:
    """Each name in a TTree with the columns that it may mean; more than one makes it ambiguous.

    A full path goes before the short name of a sub-branch, and that before the name of a leaf.
    """
    by_leaf = defaultdict(list)
    by_short_name = defaultdict(list)
    by_path = {}
    for path, branch in branches.items():
        by_path[path] = [_Column(path)]
        for name in {path.rpartition("/")[2], _dotted(path)}:
            by_short_name[name].append(_Column(path))
        if branch.classname != "TBranch":
            continue
        leaves = [str(leaf.member("fName")) for leaf in branch.member("fLeaves")]
        if leaves == [branch.name]:
            continue
        for leaf in leaves:
            column = _Column(path, leaf) if len(leaves) > 1 else _Column(path)
            for name in (leaf, f"{_dotted(path)}.{leaf}", f"{path}/{leaf}"):
                by_leaf[name].append(column)
    return {**by_leaf, **by_short_name, **by_path}


def _cut_on_boundaries(boundaries: NDArray[Any], step: int, longest: int) -> Ranges:
    """Split entries into chunks of up to ``step`` that end on basket or cluster ``boundaries``.

    The boundaries include both ends. Between two that are further apart, a chunk takes up to
    ``longest`` entries.
    """
    cuts = [0]
    while cuts[-1] < boundaries[-1]:
        start = cuts[-1]
        last_within = int(boundaries[np.searchsorted(boundaries, start + step, side="right") - 1])
        if last_within > start:
            cuts.append(last_within)
        else:
            first_beyond = int(boundaries[np.searchsorted(boundaries, start, side="right")])
            cuts.append(min(first_beyond, start + longest))
    return list(pairwise(cuts))


class Tree(Reader):
    """A TTree or an RNTuple."""

    def __init__(self, file: Any, path: str, name: str | None) -> None:
        self.path = path
        self.name = _choose_tree(file, path, name)
        self._file = file
        self._weight = 1.0  # what TTree::SetWeight gave to all entries
        aliases = {}
        with blamed_on(path):
            self._tree = file[self.name]
            self.entries = self._tree.num_entries
            self._is_ttree = isinstance(self._tree, uproot.TTree)
            if self._is_ttree:
                self._stored = dict(self._tree.iteritems())
                self._columns = _columns_by_name(self._stored)
                self._weight = float(self._tree.member("fWeight"))
                aliases = self._tree.aliases
            else:
                self._columns = {key: [_Column(key)] for key in self._tree.keys()}  # noqa: SIM118
        self._aliases = {key: text for key, text in aliases.items() if key not in self._columns}
        self.branches = dict.fromkeys([*self._columns, *self._aliases])

    def _friends(self) -> list[str]:
        """The names of the tree's friends, which uproot skips unless it is asked."""
        if not self._is_ttree:
            return []
        file = self._file.file
        was_minimal = file.options["minimal_ttree_metadata"]
        cache = file.object_cache
        file.options["minimal_ttree_metadata"] = False
        file.object_cache = None
        try:
            friends = self._file[self.name].member("fFriends", none_if_missing=True)
            return [str(friend.member("fName")) for friend in friends or ()]
        except Exception:  # the tree's user info may be unreadable, and this only serves a message
            return []
        finally:
            file.options["minimal_ttree_metadata"] = was_minimal
            file.object_cache = cache

    def _unknown(self, name: str) -> ValueError:
        """The error for a name that the tree does not have."""
        if name.endswith("$"):
            return ValueError(
                f"ROOT's special name {quoted(name)} is not available; use a branch such as "
                "the event number, or a Python function of the chunk"
            )
        nearest = _arguments.nearest(name[:LONGEST_QUOTE], self.branches)
        message = f"{self.path}:{self.name} has no branch {quoted(name)}; the nearest: {nearest}"
        friends = self._friends()
        if friends:
            message += (
                f". Its friend trees ({', '.join(friends)}) are not read; if the branch is "
                "theirs, write both into one tree, as RDataFrame's Snapshot does"
            )
        return ValueError(message)

    def _column(self, name: str) -> _Column:
        """The branch or leaf that a name means. Refuses an unknown, ambiguous or unreadable one."""
        if name not in self._columns:
            raise self._unknown(name)
        where = f"{self.path}:{self.name}"
        if len(self._columns[name]) > 1:
            paths = " or ".join(f"`{column}`" for column in self._columns[name])
            raise ValueError(f"the name {name!r} is ambiguous in {where}; write {paths}")
        column = self._columns[name][0]
        if self._is_ttree:
            with blamed_on(self.path):
                branch = self._stored[column.path]
                is_unreadable = isinstance(branch.interpretation, UnknownInterpretation)
            if is_unreadable:
                what = "a leaf list" if len(branch.member("fLeaves")) > 1 else "of a type"
                raise ValueError(
                    f"the branch {column.path!r} of {where} is {what} that uproot cannot read; "
                    "write its values to plain branches"
                )
        return column

    def _parts(self, name: str) -> dict[str, Expression | None]:
        """Resolve a name into the branches (None) and aliases that it needs, in order."""
        parts: dict[str, Expression | None] = {}
        try:
            self._collect_parts(name, (), parts)
        except ValueError as error:
            if name not in self._aliases:
                raise
            cause = f"the alias {name!r} of {self.path}:{self.name} cannot be used: "
            raise ValueError(
                Message(cause + text_of(error), "write out what it stands for")
            ) from error
        return parts

    def _collect_parts(
        self, name: str, outer_aliases: tuple[str, ...], parts: dict[str, Expression | None]
    ) -> None:
        """Add a name to ``parts``, after all that it needs if it is an alias."""
        if name in outer_aliases or len(outer_aliases) > DEEPEST_ALIAS:
            raise ValueError(
                "it refers to itself, or is nested deeper than the limit of "
                f"{DEEPEST_ALIAS} aliases"
            )
        if name in parts:
            return
        if name in self._aliases:
            alias = Expression(self._aliases[name], self.branches)
            for part in alias.names:
                self._collect_parts(part, (*outer_aliases, name), parts)
            parts[name] = alias
        else:
            if name != TREE_WEIGHT:
                self._column(name)
            parts[name] = None

    def check(self, name: str) -> list[str]:
        """Refuse a name that cannot be read, or return the stored branches that it needs."""
        return [part for part, alias in self._parts(name).items() if alias is None]

    def _read_stored(self, name: str, start: int, stop: int) -> Any:
        if name == TREE_WEIGHT:
            return np.full(stop - start, self._weight)
        path, leaf = self._column(name)
        with blamed_on(self.path):
            branch = self._stored[path] if self._is_ttree else self._tree[path]
            array = branch.array(entry_start=start, entry_stop=stop)
            if len(array) != stop - start:
                raise ValueError(f"branch {name} has {len(array)} of {stop - start} entries")
            return array if leaf is None else array[leaf]

    def read(self, name: str, start: int, stop: int) -> Any:
        """The entries of one branch, leaf or alias, as an awkward array."""
        arrays: dict[str, Any] = {}
        for part, alias in self._parts(name).items():
            if alias is None:
                arrays[part] = self._read_stored(part, start, stop)
            else:
                arrays[part] = alias(arrays.__getitem__)
        if depth(arrays[name]) == 0:  # an alias for a constant
            return ak.Array(np.full(stop - start, arrays[name]))
        return ak.Array(arrays[name])

    def remark(self, names: Collection[str], start: int, remarks: Remarks) -> None:
        """Note that the tree has a weight of its own, if no expression applies it."""
        if self._weight != 1 and TREE_WEIGHT not in names:
            remarks.note(_UNUSED_WEIGHT, f"{self._weight:g} in {self.path}")

    def ranges(self, names: list[str], step: int | None, pieces: int) -> Ranges:
        """Split the entries on basket or cluster boundaries, so that nothing is unpacked twice."""
        if step is not None:
            return ranges_of_length(self.entries, step)
        step = CHUNK_ENTRIES if names else FUNCTION_ENTRIES
        step = min(step, longest_piece(self.entries, pieces))
        if self._is_ttree:
            paths = {self._column(name).path for name in names if name != TREE_WEIGHT}
            branches = [self._stored[path] for path in paths] or self._tree.branches[:1]
            size = sum(branch.member("fTotBytes") for branch in branches)
            entries_in_memory = max(int(CHUNK_BYTES * self.entries / max(size, 1)), 1)
            step = min(step, entries_in_memory)
            basket_starts = [set(branch.entry_offsets) for branch in branches]
            boundaries = list(set.intersection(*basket_starts))
        else:
            boundaries = [cluster.num_first_entry for cluster in self._tree.cluster_summaries]
        return _cut_on_boundaries(
            np.union1d(boundaries, [0, self.entries]), step, WHOLE_CLUSTER * step
        )


@contextmanager
def open_tree(path: str, name: str | None) -> Iterator[Tree]:
    """Open the tree of this name in a ROOT file, or its only one."""
    with open_root_file(path) as file:
        yield Tree(file, path, name)
