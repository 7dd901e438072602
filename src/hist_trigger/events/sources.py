"""Open the tree of a file and read single branches."""

from itertools import pairwise
from typing import Any

import awkward as ak
import numpy as np
import uproot

from .. import _arguments
from .files import blamed_on

CHUNK = 1_000_000  # the most entries in a chunk, unless the file's own clusters are larger
CHUNK_BYTES = 50_000_000


def is_tree(classname: str) -> bool:
    """Whether a ROOT class holds events."""
    return classname in ("TTree", "TNtuple", "TNtupleD") or classname.endswith("RNTuple")


class Source:
    """A TTree or an RNTuple.

    Only plain columns are read: on an RNTuple, uproot silently ignores cuts, expressions and
    misspelt names.
    """

    def __init__(self, file: Any, path: str, name: str) -> None:
        with blamed_on(path):
            trees = [key for key, kind in file.classnames(cycle=False).items() if is_tree(kind)]
        if name.partition(";")[0].strip("/") not in trees:
            raise ValueError(
                f"{path} has no tree {name!r}; its nearest trees: {_arguments.nearest(name, trees)}"
            )
        self.path, self.name = path, name
        with blamed_on(path):
            self._tree = tree = file[name]
            self.entries: int = tree.num_entries
            self._is_ttree = isinstance(tree, uproot.TTree)
            keys = tree.keys()
        # A sub-branch goes by its own name as well as by its path.
        self.branches: dict[str, str] = {key.rpartition("/")[2]: key for key in keys}
        self.branches |= {key: key for key in keys}

    def check(self, name: str) -> None:
        """Refuse a branch that the tree does not have."""
        if name not in self.branches:
            raise ValueError(
                f"{self.path}:{self.name} has no branch {name!r}; the nearest: "
                + _arguments.nearest(name, self.branches)
            )

    def read(self, name: str, start: int, stop: int) -> Any:
        """The entries of one branch, as an awkward array."""
        self.check(name)
        with blamed_on(self.path):
            array = self._tree[self.branches[name]].array(entry_start=start, entry_stop=stop)
            if len(array) != stop - start:
                raise ValueError(f"branch {name} has {len(array)} of {stop - start} entries")
        return array

    def ranges(self, names: list[str], step: int | None, pieces: int) -> list[tuple[int, int]]:
        """Cut the entries into chunks, and into at least about so many ``pieces``.

        Cuts go on the file's own boundaries where they can, so that nothing is unpacked twice.
        """
        if step is not None:
            cuts = [*range(0, self.entries, step), self.entries]
            return list(pairwise(cuts))
        step = CHUNK if names else CHUNK // 5  # a function may read many branches
        if self._is_ttree:
            read = [self._tree[self.branches[name]] for name in names] or self._tree.branches[:1]
            size = sum(branch.member("fTotBytes") for branch in read)
            step = min(step, max(int(CHUNK_BYTES * self.entries / max(size, 1)), 1))
            natural = np.array(sorted(set.intersection(*(set(b.entry_offsets) for b in read))))
        else:
            natural = np.array([c.num_first_entry for c in self._tree.cluster_summaries])
        step = min(step, max(-(-self.entries // pieces), 100))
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
