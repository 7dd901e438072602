"""The ROOT file around a saved result: a manifest, numbers, histograms to draw, and checksums."""

import base64
import hashlib
import json
import math
import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import hist
import numpy as np
import uproot
from numpy.typing import NDArray
from uhi.typing.plottable import PlottableHistogram

from .. import _arguments, binning
from .._typing import AnyHist, Array, Axis, PathLike
from ..curves.saved import Document
from ..messages import Message, Text
from ..slices.base import Slices
from ..slices.of_counts import CountedSlices
from ..warnings import _warn
from . import attributes, exports, migrations, schema
from .outputs import put

FORMAT = "hist-trigger"
MANIFEST = "hist_trigger"
BLOCK = 2**28  # the characters in one string, which ROOT limits to 1 GB
ROOT_AXES = 3  # the most axes that a ROOT histogram has
VERSION_1_KEY = re.compile(r"(efficiency|valid|passed|total)(_\d+)*|numbers(/block\d+)?")


# A document as JSON and a block of numbers


class _Numbers:
    """The bytes of all arrays. One that is there already, as edges are, is not added again."""

    def __init__(self) -> None:
        self.raw = bytearray()
        self._offsets: dict[bytes, int] = {}

    def add(self, array: NDArray[Any]) -> Document:
        """Store an array, and give the record that stands for it."""
        if array.dtype == float:
            with np.errstate(over="ignore"):
                narrow = array.astype(np.float32)
            array = narrow if np.array_equal(narrow, array, equal_nan=True) else array
        array = array.astype(array.dtype.newbyteorder("<"))
        content = array.tobytes("F")
        if content not in self._offsets:
            self._offsets[content] = len(self.raw)
            self.raw += content + bytes(-len(content) % 8)
        return {"offset": self._offsets[content], "type": array.dtype.str, "shape": array.shape}


def _pack(value: Any, numbers: _Numbers) -> Any:
    """Make a document fit for JSON, by moving its arrays into ``numbers``."""
    if isinstance(value, dict):
        return {k: v if k == "attributes" else _pack(v, numbers) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_pack(item, numbers) for item in value]
    if isinstance(value, np.ndarray):
        return numbers.add(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": repr(value)}
    return value


def _unpack(value: Any, numbers: bytes) -> Any:
    """The inverse of ``_pack``."""
    if isinstance(value, list):
        return [_unpack(item, numbers) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"offset", "type", "shape"}:
        flat = np.frombuffer(numbers, value["type"], math.prod(value["shape"]), value["offset"])
        array = flat.reshape(value["shape"], order="F")
        return array.astype(float, copy=False) if array.dtype.kind == "f" else array
    if value.keys() == {"number"}:
        return float(value["number"])
    return {k: v if k == "attributes" else _unpack(v, numbers) for k, v in value.items()}


def _checksums(manifest: str, numbers: str, drawn: Iterable[PlottableHistogram]) -> dict[str, str]:
    bins = b"".join(np.array([h.values(), h.variances()], "<f8").tobytes() for h in drawn)
    parts = {"manifest": manifest.encode(), "numbers": numbers.encode(), "histograms": bins}
    return {name: hashlib.sha256(part).hexdigest() for name, part in parts.items()}


def _verified(file: uproot.ReadOnlyDirectory, text: str, manifest: Document) -> Document:
    """The result in a file of version 2 or later, whose manifest has this ``text``."""
    numbers = "".join(str(file[key]) for key in manifest["numbers"])
    actual = _checksums(text, numbers, [file[key] for key in manifest["histograms"]])
    stated = json.loads(str(file["checksums"]))
    changed = [part for part, checksum in actual.items() if stated.get(part) != checksum]
    if changed:
        raise ValueError(f"the checksum of its {' and '.join(changed)} differs, as after an edit")
    return dict(_unpack(manifest["result"], zlib.decompress(base64.b64decode(numbers))))


# Writing


def _has_scale(axis: Axis) -> bool:
    return not binning.is_category(axis) and binning.has_finite_bin(axis)


def _drawable_axis(axis: Axis) -> Axis:
    """An axis for ROOT: the finite bins, or labels for categories and for only infinite bins."""
    label = binning.axis_label(axis, "") or " "
    if _has_scale(axis):
        return hist.axis.Variable(binning.finite_edges(axis), label=label)
    return hist.axis.StrCategory([str(item) for item in axis], label=label)


def _drawable(
    name: str, axes: Sequence[Axis], values: Array, variances: Array
) -> dict[str, AnyHist]:
    """Histograms within ROOT's limits: three axes, finite ascending edges and no NaN."""
    simple_axes = [_drawable_axis(axis) for axis in axes]
    bins = [binning.finite_bins(axis) if _has_scale(axis) else slice(None) for axis in axes]
    values = np.nan_to_num(values[tuple(bins)])
    variances = np.nan_to_num(variances[tuple(bins)])
    histograms = {}
    for rest in np.ndindex(values.shape[ROOT_AXES:]):
        key = "_".join([name, *(str(i) for i in rest)])
        part = (..., *rest)
        histograms[key] = binning.build(simple_axes[:ROOT_AXES], values[part], variances[part])
    return histograms


def _for_plain_root(slices: Slices, values: Array, variances: Array) -> dict[str, AnyHist]:
    axes = slices.axes
    drawn = _drawable("efficiency", axes, values, variances)
    drawn |= _drawable("valid", axes, np.isfinite(values) * 1.0, np.zeros(values.shape))
    if isinstance(slices, CountedSlices):
        drawn |= _drawable("passed", axes, *slices.inner_cells[:2])
        drawn |= _drawable("total", axes, *slices.inner_cells[2:])
    return drawn


def _has_own_axes(drawn: Any, axes: Sequence[Axis]) -> bool:
    """Whether a histogram in a file has the axes that it was written with. No checksum says."""
    for found, axis in zip(drawn.axes, axes, strict=False):
        written = _drawable_axis(axis)
        if binning.is_category(written):
            same_bins = found.labels() == list(written)
        else:
            same_bins = np.allclose(found.edges(), written.edges, rtol=1e-12, atol=0)
        if not (same_bins and found.member("fTitle") == written.label):
            return False
    return True


def _holds_only_a_result(path: Path) -> bool:
    """Whether a file is as ``save`` has left it, in this or an earlier release."""
    try:
        with path.open("rb") as raw, uproot.open(raw, array_cache=None) as file:
            text = str(file[MANIFEST])
            manifest = json.loads(text)
            keys = [key.rpartition(";")[0] for key in file.iterkeys()]  # one for each cycle
            if manifest["format"] != FORMAT or manifest["version"] > schema.VERSION:
                return False
            if manifest["version"] == 1:
                our_keys = {key for key in keys if VERSION_1_KEY.fullmatch(key)}
            else:
                our_keys = {"checksums", *manifest["numbers"], *manifest["histograms"]}
                axes = [
                    schema.decode_axis(axis) for axis in _verified(file, text, manifest)["axes"]
                ]
                if not all(_has_own_axes(file[key], axes) for key in manifest["histograms"]):
                    return False
            return sorted(keys) == sorted({MANIFEST, *our_keys})
    except Exception:  # uproot raises many kinds for a file that is damaged or not ROOT's
        return False


def save(path: PathLike, slices: Slices, given: Document, values: Array, variances: Array) -> None:
    """Write an efficiency, with the attributes that it was ``given``, and bins for plain ROOT."""
    document = {"attributes": attributes.encode(given), **schema.encode(slices)}
    arrays = _Numbers()
    result = _pack(document, arrays)
    numbers = base64.b64encode(zlib.compress(arrays.raw)).decode()
    blocks = {f"numbers{i // BLOCK}": numbers[i : i + BLOCK] for i in range(0, len(numbers), BLOCK)}
    drawn = _for_plain_root(slices, values, variances)
    manifest = {
        "format": FORMAT,
        "version": schema.VERSION,
        "numbers": list(blocks),
        "histograms": list(drawn),
        "result": result,
    }
    text = json.dumps(manifest, allow_nan=False)
    checksums = json.dumps(_checksums(text, numbers, drawn.values()))

    def write(temporary: Path) -> None:
        with temporary.open("w+b") as sink, uproot.recreate(sink) as file:
            for name, value in {**drawn, **blocks, MANIFEST: text, "checksums": checksums}.items():
                file[name] = value

    put(path, write, _holds_only_a_result, "an unchanged saved efficiency")
    suffix = exports.suffix_of(path)
    if suffix:
        cause = f"{path} is a ROOT file, since save writes no other"
        _warn(Message(cause, f"for {suffix} use export"))


# Reading


def _in_todays_schema(file: uproot.ReadOnlyDirectory, text: str, manifest: Document) -> Document:
    version = manifest["version"]
    if version == 1:
        document = migrations.from_version_1(file, manifest)
    else:
        document = _verified(file, text, manifest)
    if version <= 2:
        document = migrations.from_version_2(document)
    return document


def load(path: PathLike) -> tuple[Slices, Document]:
    """Read what ``save`` has written, in this or an earlier release, and its attributes."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(Message(f"there is no file {path}", "check the path"))
    foreign = f"{path} was not written by " + Text("Efficiency.save", "--output")
    try:
        with source.open("rb") as raw, uproot.open(raw, array_cache=None) as file:
            text = str(file[MANIFEST]) if MANIFEST in file else "{}"
            manifest = json.loads(text)
            version = manifest.get("version") if manifest.get("format") == FORMAT else None
            if version in range(1, schema.VERSION + 1):
                document = _in_todays_schema(file, text, manifest)
                return schema.decode(document), attributes.decode(document["attributes"])
    except Exception as error:  # uproot raises many kinds for a damaged file
        cause = foreign + f", or is damaged ({_arguments.reason(error)})"
        raise ValueError(Message(cause, "save it again")) from error
    if isinstance(version, int) and version > schema.VERSION:
        cause = (
            f"{path} has format version {version}, which is newer than the {schema.VERSION} that "
            "this hist-trigger reads"
        )
        raise ValueError(Message(cause, "upgrade hist-trigger"))
    remedy = "read other " + Text("ROOT files with uproot.open", "files with measure or count")
    raise ValueError(Message(foreign, remedy))
