"""Find the tables of an HDF5 file, and the datasets that hold their columns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from .columns import VALUE_BYTES

LIST_LENGTH = 100  # a guess for lists whose length is known only once they are read
DEEPEST = 20  # groups within groups; links can lead in a circle


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _to_awkward(values: Any) -> Any:
    """Values as h5py gives them, in this machine's byte order and with bytes as text."""
    if values.dtype.kind == "O" and isinstance(values.flat[0], np.ndarray):
        return ak.unflatten(_to_awkward(np.concatenate(values)), list(map(len, values)))
    if values.dtype.kind in "SO":
        labels, places = np.unique(values, return_inverse=True)
        texts = np.array([_text(label).rstrip() for label in labels])  # Fortran pads with spaces
        return ak.from_numpy(texts[places.reshape(values.shape)])
    return ak.from_numpy(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))


@dataclass(frozen=True)
class Column:
    """A dataset, or a part of each of its rows."""

    dataset: Any
    fields: tuple[str, ...] = ()
    """The member of a compound dataset, and the members of that."""
    place: int | None = None
    """The position in a block of several columns."""
    ends: Any = None
    """The dataset that says where the list of each row ends."""

    def __len__(self) -> int:
        return len(self.dataset if self.ends is None else self.ends)

    def row_bytes(self) -> float:
        """About the memory that a row takes."""
        dtype = self.dataset.dtype
        for field in self.fields:
            dtype = dtype.base[field]
        values = math.prod(dtype.shape) * (LIST_LENGTH if dtype.kind == "O" else 1)
        values *= self.dataset.size / max(len(self), 1) if self.place is None else 1
        return float(max(dtype.base.itemsize, VALUE_BYTES) * values)

    def _holds_flags(self) -> bool:
        """PyTables, which marks its datasets with CLASS, stores a bool as a field of bits."""
        stored = self.dataset.id.get_type()
        for field in self.fields:
            if hasattr(stored, "get_member_index"):
                stored = stored.get_member_type(stored.get_member_index(field.encode()))
        return "CLASS" in self.dataset.attrs and type(stored).__name__ == "TypeBitfieldID"

    def read(self, start: int, stop: int) -> Any:
        """Some rows, as an awkward array."""
        if self.ends is not None:
            bounds = np.append(self.ends[start - 1] if start else 0, self.ends[start:stop])
            values = self.dataset[int(bounds[0]) : int(bounds[-1])]
            return ak.unflatten(_to_awkward(values), np.diff(bounds.astype(np.int64)))
        rows = slice(start, stop) if self.place is None else (slice(start, stop), self.place)
        values = (self.dataset.fields(self.fields[0]) if self.fields else self.dataset)[rows]
        for field in self.fields[1:]:
            values = values[field]
        return _to_awkward(values != 0 if self._holds_flags() else values)


def is_group(node: Any) -> bool:
    """Whether a node holds other nodes."""
    return hasattr(node, "keys")


def _is_compound(node: Any) -> bool:
    return not is_group(node) and bool(node.dtype.names)


def _is_lists(node: Any) -> bool:
    """Whether a group is one column of lists, as LEGEND writes them."""
    parts = ("flattened_data", "cumulative_length")
    return is_group(node) and all(part in node and not is_group(node[part]) for part in parts)


def _has_rows(node: Any) -> bool:
    return bool(getattr(node, "shape", None))


def _children(group: Any) -> dict[str, Any]:
    """The groups, and the datasets that have rows. A broken link gives None."""
    nodes = {name: node for name, node in group.items() if not name.startswith("_i_")}  # PyTables
    return {name: node for name, node in nodes.items() if is_group(node) or _has_rows(node)}


def pandas_kind(node: Any) -> str:
    """How pandas has written a group, or the group that holds a dataset. Empty if it has not."""
    return _text((node if is_group(node) else node.parent).attrs.get("pandas_type", ""))


def tables_in(group: Any, path: str = "", depth: int = 0) -> Iterator[str]:
    """The names of the groups that hold columns, and of the compound datasets."""
    if pandas_kind(group) or _text(group.attrs.get("datatype", "")).startswith("table"):
        yield path or "/"
        return
    children = _children(group)
    inner = {k: v for k, v in children.items() if _is_compound(v) or is_group(v)}
    inner = {name: node for name, node in inner.items() if not _is_lists(node)}
    if len(inner) < len(children):
        yield path or "/"
    for name, node in inner.items():
        if _is_compound(node):
            yield f"{path}/{name}".lstrip("/")
        elif depth < DEEPEST:
            yield from tables_in(node, f"{path}/{name}".lstrip("/"), depth + 1)


def _members(dtype: Any) -> Iterator[tuple[str, ...]]:
    if not dtype.base.names:
        yield ()
    for name in dtype.base.names or ():
        yield from ((name, *rest) for rest in _members(dtype.base[name]))


def columns_of(node: Any, within: tuple[str, ...] = ()) -> Iterator[tuple[str, Column]]:
    """Each column with its name. What lies in a further group or compound is ``muon.pt``."""
    if _is_lists(node) and within:
        yield ".".join(within), Column(node["flattened_data"], ends=node["cumulative_length"])
    elif not is_group(node):
        for fields in _members(node.dtype):
            yield ".".join(within + fields), Column(node, fields)
    elif len(within) < DEEPEST:
        for name, child in _children(node).items():
            yield from columns_of(child, (*within, name))


def columns_of_frame(group: Any) -> Iterator[tuple[str, Column | None]]:
    """The columns of a DataFrame in pandas' fixed format. Those that hold no numbers are None."""
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        numbers = values.ndim == 2 and "value_type" not in values.attrs
        for place, name in enumerate(group[f"block{block}_items"]):
            yield _text(name), Column(values, place=place) if numbers else None
