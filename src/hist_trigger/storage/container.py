"""The ROOT file around a saved result: a manifest, numbers, histograms to draw, and checksums."""

import base64
import hashlib
import json
import math
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import uproot
from uhi.typing.plottable import PlottableHistogram

from .. import _arguments
from .._typing import AnyHist, PathLike
from . import schema
from .outputs import put
from .version1 import migrate

MANIFEST = "hist_trigger"
BLOCK = 2**28  # the characters in one string, which ROOT limits to 1 GB
VERSION_1_KEY = re.compile(r"(efficiency|valid|passed|total)(_\d+)*|numbers(/block\d+)?")


def _pack(value: Any, numbers: bytearray) -> Any:
    """Make a document fit for JSON, by moving its arrays into ``numbers``."""
    if isinstance(value, dict):
        return {k: v if k == "attributes" else _pack(v, numbers) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_pack(item, numbers) for item in value]
    if isinstance(value, np.ndarray):
        array, start = value.astype(value.dtype.newbyteorder("<")), len(numbers)
        numbers += array.tobytes("F") + bytes(-array.nbytes % 8)
        return {"offset": start, "type": array.dtype.str, "shape": array.shape}
    value = value.item() if isinstance(value, np.generic) else value
    odd = isinstance(value, float) and not math.isfinite(value)
    return {"number": repr(value)} if odd else value


def _unpack(value: Any, numbers: bytes) -> Any:
    """The inverse of ``_pack``."""
    if isinstance(value, list):
        return [_unpack(item, numbers) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"offset", "type", "shape"}:
        flat = np.frombuffer(numbers, value["type"], math.prod(value["shape"]), value["offset"])
        return flat.reshape(value["shape"], order="F")
    if value.keys() == {"number"}:
        return float(value["number"])
    return {k: v if k == "attributes" else _unpack(v, numbers) for k, v in value.items()}


def _checksums(manifest: str, numbers: str, drawn: Iterable[PlottableHistogram]) -> dict[str, str]:
    bins = b"".join(np.array([h.values(), h.variances()], "<f8").tobytes() for h in drawn)
    parts = {"manifest": manifest.encode(), "numbers": numbers.encode(), "histograms": bins}
    return {name: hashlib.sha256(part).hexdigest() for name, part in parts.items()}


def write(path: PathLike, result: schema.Document, drawn: Mapping[str, AnyHist]) -> None:
    """Write a result, with histograms for plain ROOT."""
    packed = _pack(result, raw := bytearray())
    numbers = base64.b64encode(zlib.compress(raw)).decode()
    texts = {f"numbers{i // BLOCK}": numbers[i : i + BLOCK] for i in range(0, len(numbers), BLOCK)}
    head = {"format": "hist-trigger", "version": schema.VERSION}
    keys = {"numbers": list(texts), "histograms": list(drawn)}
    texts[MANIFEST] = json.dumps(head | keys | {"result": packed}, allow_nan=False)
    texts["checksums"] = json.dumps(_checksums(texts[MANIFEST], numbers, drawn.values()))

    def store(temporary: Path) -> None:
        with temporary.open("w+b") as sink, uproot.recreate(sink) as file:
            for name, value in {**drawn, **texts}.items():
                file[name] = value

    put(path, store, _holds_only_a_result, "an unchanged saved efficiency")


def _verified(file: uproot.ReadOnlyDirectory, text: str, manifest: Any) -> schema.Document:
    numbers = "".join(str(file[key]) for key in manifest["numbers"])
    actual = _checksums(text, numbers, [file[key] for key in manifest["histograms"]])
    if changed := dict(actual.items() - json.loads(str(file["checksums"])).items()):
        raise ValueError(f"the checksum of its {' and '.join(changed)} differs, as after an edit")
    return dict(_unpack(manifest["result"], zlib.decompress(base64.b64decode(numbers))))


def _holds_only_a_result(path: Path) -> bool:
    """Whether a file is as ``write`` has left it, in this or an earlier release."""
    try:
        with path.open("rb") as raw, uproot.open(raw, array_cache=None) as file:
            manifest = json.loads(text := str(file[MANIFEST]))
            keys = [key.rpartition(";")[0] for key in file.iterkeys()]  # one for each cycle
            if manifest["format"] != "hist-trigger":
                return False
            if manifest["version"] == 1:
                own = set(filter(VERSION_1_KEY.fullmatch, keys))
            else:
                own = {"checksums", *manifest["numbers"], *manifest["histograms"]}
                _verified(file, text, manifest)
            return manifest["version"] <= schema.VERSION and sorted(keys) == sorted(
                {MANIFEST, *own}
            )
    except Exception:  # uproot raises many kinds for a file that is damaged or not ROOT's
        return False


@contextmanager
def reading(path: PathLike) -> Iterator[schema.Document]:
    """Yield the result in today's schema. What fails in its use is blamed on the file."""
    if not (source := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"there is no file {path}; check the path")
    foreign = f"{path} was not written by Efficiency.save"
    try:
        with source.open("rb") as raw, uproot.open(raw, array_cache=None) as file:
            manifest = json.loads(text := str(file[MANIFEST]) if MANIFEST in file else "{}")
            version = manifest.get("version") if manifest.get("format") == "hist-trigger" else None
            if version in (1, schema.VERSION):
                yield migrate(file, manifest) if version == 1 else _verified(file, text, manifest)
                return
    except Exception as error:  # uproot raises many kinds for a damaged file
        reason = _arguments.reason(error)
        raise ValueError(f"{foreign}, or is damaged ({reason}); save it again") from error
    if isinstance(version, int) and version > schema.VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {schema.VERSION} that "
            "this hist-trigger reads; upgrade hist-trigger"
        )
    raise ValueError(f"{foreign}; read other ROOT files with uproot.open")
