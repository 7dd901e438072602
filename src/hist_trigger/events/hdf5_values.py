"""What the stored numbers of an HDF5 dataset stand for, where h5py gives something else."""

import io
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .reader import import_extra

PACKING = ("scale_factor", "add_offset")  # these four are the CF conventions, as in netCDF
NO_MEASUREMENT = ("_FillValue", "missing_value")
DEEPEST_SOURCE = 5  # virtual datasets of virtual datasets, which may lead in a circle

_OTHER_PACKING = re.compile(
    r"(?:^|_)(?:(?P<factor>b?scale|scal(?:e_?factor|ing))|offset|bzero)$", re.I
)


def _h5py() -> Any:
    return import_extra("h5py", "an HDF5 file")


# Lists in the other byte order


@cache
def _lists_come_unswapped() -> bool:
    """h5py labels their bytes as this machine's without swapping them, until that is mended."""
    foreign = np.dtype(float).newbyteorder()
    with _h5py().File(io.BytesIO(), "w") as file:
        lists = file.create_dataset("probe", (1,), _h5py().vlen_dtype(foreign))
        lists[0] = np.array([1, 2], foreign)
        return bool(lists[0][0] != 1)


def joined_lists(rows: Any, dtype: Any) -> Any:
    """The values of lists of variable length in one array. ``dtype`` is that of the column."""
    values = np.concatenate(list(rows))
    stored = np.dtype(_h5py().check_vlen_dtype(dtype.base) or values.dtype)
    if not stored.isnative and _lists_come_unswapped():
        return values.view(stored)
    return values


# Attributes


def _numbers_in(dataset: Any, attribute: str) -> Any:
    """Empty unless the attribute is there and holds numbers."""
    values = np.ravel(dataset.attrs.get(attribute, []))
    return values if values.dtype.kind in "iuf" else np.empty(0)


def unpacked(dataset: Any, stored: Any) -> Any:
    """Stored numbers by the CF conventions: scaled, shifted, and masked where they are missing."""
    if stored.dtype.kind not in "iuf":
        return stored
    values = stored
    scale, offset = (_numbers_in(dataset, name) for name in PACKING)
    if len(scale) == 1:
        values = values * float(scale[0])
    if len(offset) == 1:
        values = values + float(offset[0])
    missing = np.zeros(stored.shape, bool)
    for name in NO_MEASUREMENT:
        marks = _numbers_in(dataset, name)
        missing |= np.isin(
            stored, marks.astype(stored.dtype) if stored.dtype.kind == "f" else marks
        )
    return np.ma.MaskedArray(values, missing) if missing.any() else values


def _conventions_in(dataset: Any) -> list[str]:
    """The attributes of netCDF that it has. A fill value of NaN changes nothing."""

    def is_nan(name: str) -> bool:
        numbers = _numbers_in(dataset, name)
        return bool(len(numbers) and np.isnan(numbers).all())

    return [n for n in (*PACKING, *NO_MEASUREMENT) if n in dataset.attrs and not is_nan(n)]


def _conventions_in_sources(dataset: Any) -> Iterator[str]:
    """A virtual dataset does not inherit them."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        path = _source_file(dataset, source.file_name)
        if path is None:
            continue
        with _h5py().File(path, "r") as file:
            stored = file.get(source.dset_name)
            names = [] if stored is None else _conventions_in(stored)
        yield from names


def _unused_convention(dataset: Any, is_compound: bool) -> str | None:
    """An attribute of netCDF that ``unpacked`` cannot apply."""
    own = _conventions_in(dataset)
    for name in own:
        count = len(_numbers_in(dataset, name))
        if is_compound or count == 0 or (name in PACKING and count > 1):
            return name
    if dataset.dtype.kind == "i" and "true" in str(dataset.attrs.get("_Unsigned")).lower():
        return "_Unsigned"
    return next((name for name in _conventions_in_sources(dataset) if name not in own), None)


def unused_packing(dataset: Any, member: str | None, is_whole: bool) -> str | None:
    """An attribute that seems to change what a column's numbers mean, and that is not applied.

    Beyond those of netCDF, one is suspected only if the column ``is_whole``. That of a ``member``
    of a compound dataset then starts with its name, or holds its position.
    """
    unused = _unused_convention(dataset, is_compound=member is not None)
    if unused or not is_whole:
        return unused
    for name in dataset.attrs:
        found = _OTHER_PACKING.search(name)
        if not found or name in PACKING:
            continue
        if member is not None:
            position = dataset.dtype.names.index(member)
            if not (name.startswith(f"{member}_") or f"_{position}_" in name):
                continue
        if np.any(_numbers_in(dataset, name) != (1 if found["factor"] else 0)):
            return str(name)
    return None


# Virtual datasets, whose gaps h5py fills with zeros


def _source_file(dataset: Any, name: str) -> Path | None:
    """Where HDF5 finds the file of a source."""
    own = Path(dataset.file.filename)
    if name == ".":
        return own
    path = Path(name)
    relative = path.name if path.is_absolute() else name
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [Path(prefix) for prefix in prefixes.split(os.pathsep) if prefix]
    folders += [own.parent, Path.cwd(), own.resolve().parent]
    candidates = [path] if path.is_absolute() else []
    candidates += [folder / relative for folder in folders]
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _gap_in_source(dataset: Any, source: Any, depth: int) -> str | None:
    place = f"its source {source.file_name}:{source.dset_name}"
    path = _source_file(dataset, source.file_name)
    if path is None:
        return f"{place} is missing"
    with _h5py().File(path, "r") as file:
        stored = file.get(source.dset_name)
        if stored is None:
            return f"{place} is missing"
        is_part = source.src_space.get_select_type() == _h5py().h5s.SEL_HYPERSLABS
        ends_early = is_part and source.src_space.get_select_bounds()[1][0] >= len(stored)
        if stored.size < source.vspace.get_select_npoints() or ends_early:
            return f"{place} is too short"
        return gap_in_virtual(stored, depth + 1)


def _is_unlimited(source: Any) -> bool:
    """Such a mapping takes whatever sources there are."""
    space = source.vspace
    if space.get_select_type() != _h5py().h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return _h5py().h5s.UNLIMITED in (*count, *block)


def gap_in_virtual(dataset: Any, depth: int = 0) -> str | None:
    """Why some rows of a virtual dataset hold no data, if that is so."""
    if not dataset.is_virtual:
        return None
    if depth > DEEPEST_SOURCE:
        return "its sources lead in a circle"
    sources = dataset.virtual_sources()
    limited = [source for source in sources if not _is_unlimited(source)]
    for source in limited:
        gap = _gap_in_source(dataset, source, depth)
        if gap:
            return gap
    covered = sum(source.vspace.get_select_npoints() for source in limited)
    if len(limited) == len(sources) and covered < dataset.size:
        return "some of its rows have no source"
    return None
