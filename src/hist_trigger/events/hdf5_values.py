"""Correct what h5py reads: byte order, netCDF's scaling, and gaps in virtual datasets."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import import_extra

# The attributes that scale stored numbers, in netCDF's CF conventions.
PACKING = ("scale_factor", "add_offset")
# The attributes that mark missing values in netCDF.
NO_MEASUREMENT = ("_FillValue", "missing_value")
# The attributes that limit the stored numbers in netCDF; those beyond are missing.
VALID = ("valid_range", "valid_min", "valid_max")
DEEPEST_SOURCE = 5  # levels of virtual datasets within virtual datasets; more are taken for a cycle

# The names of attributes outside netCDF that suggest a scale or an offset, such as BSCALE.
_OTHER_PACKING = re.compile(
    r"(?:^|_)(?:(?P<factor>b?scale|scal(?:e_?factor|ing))|offset|bzero)$", re.I
)


def _h5py() -> Any:
    return import_extra("h5py", "tables", "reading an HDF5 file")


# Lists in the other byte order


@cache
def _lists_come_unswapped() -> bool:
    """Whether this version of h5py fails to swap the bytes of non-native variable-length lists."""
    foreign = np.dtype(float).newbyteorder()
    with _h5py().File(io.BytesIO(), "w") as file:
        lists = file.create_dataset("probe", (1,), _h5py().vlen_dtype(foreign))
        lists[0] = np.array([1, 2], foreign)
        return bool(lists[0][0] != 1)


def joined_lists(rows: Any, dtype: Any) -> Any:
    """Concatenate variable-length lists in the right byte order. ``dtype`` is the column's."""
    values = np.concatenate(list(rows))
    stored = np.dtype(_h5py().check_vlen_dtype(dtype.base) or values.dtype)
    if not stored.isnative and _lists_come_unswapped():
        return values.view(stored)
    return values


# Attributes


def _numbers_in(dataset: Any, attribute: str) -> Any:
    """The numbers in a dataset's attribute; empty if it is absent or holds no numbers."""
    values = np.ravel(dataset.attrs.get(attribute, []))
    return values if values.dtype.kind in "iuf" else np.empty(0)


def _missing(dataset: Any, stored: Any, values: Any) -> Any:
    """Which stored numbers, with these unpacked ``values``, are marked as missing or invalid."""

    def as_stored(name: str) -> Any:
        numbers = _numbers_in(dataset, name)
        return numbers.astype(stored.dtype) if stored.dtype.kind == "f" else numbers

    marks = [mark for name in NO_MEASUREMENT for mark in as_stored(name)]
    # Without a _FillValue, netCDF marks gaps with the dataset's own. Bytes have no value to spare.
    is_netcdf = "_NCProperties" in dataset.file.attrs or "_Netcdf4Coordinates" in dataset.attrs
    if is_netcdf and dataset.dtype.kind in "iuf" and stored.itemsize > 1 and dataset.fillvalue:
        marks.append(dataset.fillvalue)
    missing = np.isin(stored, marks)
    valid_range, valid_min, valid_max = map(as_stored, VALID)
    limits: list[Any] = [(np.less, low) for low in [*valid_range[:1], *valid_min]]
    limits += [(np.greater, high) for high in [*valid_range[1:], *valid_max]]
    for is_beyond, limit in limits:
        is_unpacked = limit.dtype.kind == "f" and stored.dtype.kind != "f"
        missing |= is_beyond(values if is_unpacked else stored, limit)
    return missing


def unpacked(dataset: Any, stored: Any) -> Any:
    """Scale, shift and mask a dataset's stored numbers, as its netCDF attributes say."""
    if stored.dtype.kind not in "iuf":
        return stored
    values = stored
    for name, apply in zip(PACKING, (np.multiply, np.add), strict=True):
        number = _numbers_in(dataset, name)
        if len(number) == 1:  # an attribute in single precision gives values in single precision
            values = apply(values, number if number.dtype.kind == "f" else float(number[0]))
    missing = _missing(dataset, stored, values)
    return np.ma.MaskedArray(values, missing) if missing.any() else values


def _conventions_in(dataset: Any) -> list[str]:
    """The names of a dataset's netCDF attributes, except for a harmless fill value of NaN."""

    def is_nan(name: str) -> bool:
        numbers = _numbers_in(dataset, name)
        return bool(len(numbers) and np.isnan(numbers).all())

    names = (*PACKING, *NO_MEASUREMENT, *VALID)
    return [name for name in names if name in dataset.attrs and not is_nan(name)]


def _unused_convention(dataset: Any, is_compound: bool) -> str | None:
    """The name of a netCDF attribute of a dataset or its sources that cannot be applied."""
    own = _conventions_in(dataset)
    for name in own:
        count = len(_numbers_in(dataset, name))
        if is_compound or count == 0 or (name in PACKING and count > 1):
            return name
    if dataset.dtype.kind == "i" and "true" in str(dataset.attrs.get("_Unsigned")).lower():
        return "_Unsigned"
    # A virtual dataset does not inherit the attributes of its sources.
    inherited = [
        name for _, stored in _sources(dataset) if stored for name in _conventions_in(stored)
    ]
    return next((name for name in inherited if name not in own), None)


def unused_packing(dataset: Any, member: str | None, is_whole: bool) -> str | None:
    """The name of an attribute that seems to scale or mask a column, and that is not applied.

    Attributes outside netCDF are suspected only if the column ``is_whole``, which means of integer
    type. For a ``member`` of a compound dataset, they must hold its name or its position.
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
    """The path at which HDF5 finds a source file of a virtual dataset, or None."""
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


def _sources(dataset: Any) -> Iterator[tuple[Any, Any]]:
    """Each mapping of a virtual dataset, with the open source dataset or None if it is missing."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        path = _source_file(dataset, source.file_name)
        with _h5py().File(path, "r") if path else nullcontext({}) as file:
            yield source, file.get(source.dset_name)


def _is_unlimited(source: Any) -> bool:
    """Whether a mapping of a virtual dataset is unlimited, and so takes whatever sources exist."""
    space = source.vspace
    if space.get_select_type() != _h5py().h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return _h5py().h5s.UNLIMITED in (*count, *block)


def gap_in_virtual(dataset: Any, depth: int = 0) -> str | None:
    """The reason why some rows of a virtual dataset hold no data, or None if all do."""
    if not dataset.is_virtual:
        return None
    if depth > DEEPEST_SOURCE:
        return "its sources lead in a circle"
    uncovered = dataset.size
    for source, stored in _sources(dataset):
        if _is_unlimited(source):
            uncovered = 0
            continue
        place = f"its source {source.file_name}:{source.dset_name}"
        if stored is None:
            return f"{place} is missing"
        is_part = source.src_space.get_select_type() == _h5py().h5s.SEL_HYPERSLABS
        ends_early = is_part and source.src_space.get_select_bounds()[1][0] >= len(stored)
        if stored.size < source.vspace.get_select_npoints() or ends_early:
            return f"{place} is too short"
        if gap := gap_in_virtual(stored, depth + 1):
            return gap
        uncovered -= source.vspace.get_select_npoints()
    return "some of its rows have no source" if uncovered > 0 else None
