"""Open the tree of a file and read single branches."""

from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import Any

import awkward as ak
import numpy as np
import uproot
from uproot.interpretation.identify import UnknownInterpretation

from .. import _arguments
from . import remarks
from .arrays import depth
from .expressions import QUOTED, Expression, quoted
from .files import blamed_on
from .names import Column, of_ttree
from .reading import CHUNK, CHUNK_BYTES, LISTED, SHORTEST_CHUNK, Chunks, Reader

DEEPEST_ALIAS = 50  # aliases within aliases: far beyond real use, and within Python's stack
TREE_WEIGHT = "Weight$"  # reads the tree's own weight, as if it were a branch


def is_tree(classname: str) -> bool:
    """Whether a ROOT class holds events."""
    return classname in ("TTree", "TNtuple", "TNtupleD") or classname.endswith("RNTuple")


class Source(Reader):
    """A TTree or an RNTuple.

    Only plain columns are read: on an RNTuple, uproot silently ignores cuts, expressions and
    misspelt names.
    """

    def __init__(self, file: Any, path: str, name: str | None) -> None:
        with blamed_on(path):
            trees = [key for key, kind in file.classnames(cycle=False).items() if is_tree(kind)]
        if name is None:
            if len(trees) != 1:
                listed = _arguments.nearest("", trees, LISTED)
                remedy = f"name one with tree= or as FILE:NAME: {listed}"
                raise ValueError(
                    f"{path} has {len(trees)} trees; {remedy if trees else 'give a file of events'}"
                )
            name = trees[0]
        if name.partition(";")[0].strip("/") not in trees:
            raise ValueError(
                f"{path} has no tree {name!r}; its nearest trees: {_arguments.nearest(name, trees)}"
            )
        self.path, self.name = path, name
        with blamed_on(path):
            self._tree = tree = file[name]
            self.entries: int = tree.num_entries
            self._is_ttree = isinstance(tree, uproot.TTree)
            if self._is_ttree:
                self._stored = dict(tree.iteritems())
                self._columns = of_ttree(self._stored)
            else:
                self._columns = {key: [Column(key)] for key in tree.keys()}  # noqa: SIM118
            self.weight = float(tree.member("fWeight")) if self._is_ttree else 1.0
            """The weight that ``TTree::SetWeight`` gave to all entries."""
            aliases = tree.aliases if self._is_ttree else {}
        self._file = file
        self._aliases = {key: text for key, text in aliases.items() if key not in self._columns}
        self.branches = dict.fromkeys([*self._columns, *self._aliases])

    def _friends(self) -> list[str]:
        """The names of the tree's friends, which uproot skips unless it is asked."""
        if not self._is_ttree:
            return []
        file = self._file.file
        before = file.options["minimal_ttree_metadata"], file.object_cache
        file.options["minimal_ttree_metadata"], file.object_cache = False, None
        try:
            friends = self._file[self.name].member("fFriends", none_if_missing=True)
            return [str(friend.member("fName")) for friend in friends or ()]
        except Exception:  # the tree's user info may be unreadable, and this only serves a message
            return []
        finally:
            file.options["minimal_ttree_metadata"], file.object_cache = before

    def _column(self, name: str) -> Column:
        where = f"{self.path}:{self.name}"
        if name not in self._columns:
            if name.endswith("$"):
                raise ValueError(
                    f"ROOT's special name {quoted(name)} is not available; use a branch such as "
                    "the event number, or a Python function of the chunk"
                )
            nearest = _arguments.nearest(name[:QUOTED], self.branches)
            message = f"{where} has no branch {quoted(name)}; the nearest: {nearest}"
            if friends := self._friends():
                message += (
                    f". Its friend trees ({', '.join(friends)}) are not read; if the branch is "
                    "theirs, write both into one tree, as RDataFrame's Snapshot does"
                )
            raise ValueError(message)
        column, *others = self._columns[name]
        if others:
            paths = " or ".join(f"`{other}`" for other in self._columns[name])
            raise ValueError(f"the name {name!r} is ambiguous in {where}; write {paths}")
        if self._is_ttree:
            with blamed_on(self.path):
                branch = self._stored[column.path]
                unknown = isinstance(branch.interpretation, UnknownInterpretation)
            if unknown:
                what = "a leaf list" if len(branch.member("fLeaves")) > 1 else "of a type"
                raise ValueError(
                    f"the branch {column.path!r} of {where} is {what} that uproot cannot read; "
                    "write its values to plain branches"
                )
        return column

    def _expand(self, name: str) -> dict[str, Expression | None]:
        """All that a name needs, each alias after its parts. None marks what is stored."""
        found: dict[str, Expression | None] = {}

        def visit(name: str, within: tuple[str, ...]) -> None:
            if name in within or len(within) > DEEPEST_ALIAS:
                raise ValueError(
                    "it refers to itself, or is nested deeper than the limit of "
                    f"{DEEPEST_ALIAS} aliases"
                )
            if name in found:
                return
            alias = (
                Expression(self._aliases[name], self.branches) if name in self._aliases else None
            )
            for part in alias.names if alias else ():
                visit(part, (*within, name))
            if not alias and name != TREE_WEIGHT:
                self._column(name)
            found[name] = alias

        try:
            visit(name, ())
        except ValueError as error:
            if name not in self._aliases:
                raise
            raise ValueError(
                f"the alias {name!r} of {self.path}:{self.name} cannot be used: {error}; "
                "write out what it stands for"
            ) from error
        return found

    def check(self, name: str) -> list[str]:
        """Refuse a name that cannot be read, or return the stored ones that it stands for."""
        return [part for part, alias in self._expand(name).items() if alias is None]

    def _read_stored(self, name: str, start: int, stop: int) -> Any:
        if name == TREE_WEIGHT:
            return np.full(stop - start, self.weight)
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
        for part, alias in self._expand(name).items():
            arrays[part] = (
                alias(arrays.__getitem__) if alias else self._read_stored(part, start, stop)
            )
        value = arrays[name]
        return ak.Array(value if depth(value) else np.full(stop - start, value))

    def remark(self, asked: Collection[str], start: int, counts: Counter[str]) -> None:
        """Record a weight of the tree that is left unused."""
        if self.weight != 1 and TREE_WEIGHT not in asked:
            remarks.note(counts, remarks.TREE_WEIGHT, f"{self.weight:g} in {self.path}")

    def ranges(self, names: list[str], step: int | None, pieces: int) -> Chunks:
        """Cut the entries into chunks, and into at least about so many ``pieces``.

        Cuts go on the file's own boundaries where they can, so that nothing is unpacked twice.
        """
        if step is not None:
            cuts = [*range(0, self.entries, step), self.entries]
            return list(pairwise(cuts))
        step = CHUNK if names else CHUNK // 5  # a function may read many branches
        if self._is_ttree:
            paths = {self._column(name).path for name in names if name != TREE_WEIGHT}
            read = [self._stored[path] for path in paths] or self._tree.branches[:1]
            size = sum(branch.member("fTotBytes") for branch in read)
            step = min(step, max(int(CHUNK_BYTES * self.entries / max(size, 1)), 1))
            natural = np.array(sorted(set.intersection(*(set(b.entry_offsets) for b in read))))
        else:
            natural = np.array([c.num_first_entry for c in self._tree.cluster_summaries])
        step = min(step, max(-(-self.entries // pieces), SHORTEST_CHUNK))
        natural, cuts = np.union1d(natural, [0, self.entries]), [0]
        while cuts[-1] < self.entries:
            within = int(natural[np.searchsorted(natural, cuts[-1] + step, side="right") - 1])
            beyond = int(natural[np.searchsorted(natural, cuts[-1], side="right")])
            longest = 4 * step if pieces == 1 else 2 * step
            cuts.append(within if within > cuts[-1] else min(beyond, cuts[-1] + longest))
        return list(pairwise(cuts))


class Chunk:
    """A range of entries whose branches are read when they are first used.

    ``chunk["Jet_pt"]`` and ``chunk.Jet_pt`` give an awkward array, ``chunk[["a", "b"]]`` an array
    of records, and ``chunk[mask]`` the chunk of the selected events.
    """

    def __init__(self, read: Any, fields: list[str], length: int) -> None:
        self._read, self.fields, self._length = read, fields, length
        self._arrays: dict[str, Any] = {}

    def __len__(self) -> int:
        return self._length

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name not in vars(self).get("fields", ()):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self._arrays:
                self._arrays[key] = self._read(key)
            return self._arrays[key]
        if isinstance(key, list) and all(isinstance(name, str) for name in key):
            return ak.zip({name: self[name] for name in key}, depth_limit=1)
        length = len(ak.Array(np.empty(self._length, dtype=bool))[key])
        return Chunk(lambda name: self[name][key], self.fields, length)
