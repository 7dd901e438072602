"""The schema of a saved efficiency, as docs/format.md describes it.

Every key of the file is spelt out, here and in the ``saved`` modules of the curves and of the
estimators, so the classes may change freely. To change a key of a released version, raise VERSION
and add a step to ``migrations``.
"""

import itertools
from typing import Any

import boost_histogram as bh
import hist
import numpy as np

from .. import binning
from .._text import Estimate
from .._typing import Axis
from ..curves.curve import new_origin
from ..curves.saved import Document, decode_sums, encode_sums
from ..estimators.outcome import OnlineInput
from ..estimators.saved import decode_outcomes, encode_outcomes
from ..slices.base import Scaling, Slices
from ..slices.of_counts import CountedSlices, Sample
from ..slices.of_curves import CurveSlices
from . import attributes

VERSION = 4

TRANSFORMS = {"log": hist.axis.transform.log, "sqrt": hist.axis.transform.sqrt}
CATEGORIES = {"StrCategory": hist.axis.StrCategory, "IntCategory": hist.axis.IntCategory}


# Axes. A ROOT histogram alone would lose their names and types.


def _regular_arguments(axis: bh.axis.Regular, flags: dict[str, bool]) -> Document | None:
    """Arguments that give this very axis again, which its rounded edges need not."""

    def candidates(end: float) -> list[float]:
        return [float(f"{end:.14g}"), end, np.nextafter(end, -np.inf), np.nextafter(end, np.inf)]

    transforms: list[Any] = [None]
    if axis.transform is not None:
        power = getattr(axis.transform, "power", None)
        transforms = [power] if power else list(TRANSFORMS)
    starts = candidates(float(axis.edges[0]))
    stops = candidates(float(axis.edges[-1]))
    for name, start, stop in itertools.product(transforms, starts, stops):
        given = {"bins": axis.size, "start": float(start), "stop": float(stop), "transform": name}
        try:
            again = decode_axis({"kind": "Regular", "flags": flags, "attributes": {}, **given})
        except ValueError:
            continue
        if np.array_equal(again.edges, axis.edges):
            return given
    return None


def _encode_bins(axis: Axis) -> Document:
    if isinstance(axis, bh.axis.Boolean):
        return {"kind": "Boolean", "flags": {}}
    flags = {"growth": axis.traits.growth, "overflow": axis.traits.overflow}
    if binning.is_category(axis):
        kind = "StrCategory" if isinstance(axis, bh.axis.StrCategory) else "IntCategory"
        return {"kind": kind, "flags": flags, "categories": list(axis)}
    flags |= {"underflow": axis.traits.underflow, "circular": axis.traits.circular}
    if isinstance(axis, bh.axis.Integer):
        ends = {"start": int(axis.edges[0]), "stop": int(axis.edges[-1])}
        return {"kind": "Integer", "flags": flags, **ends}
    arguments = _regular_arguments(axis, flags) if isinstance(axis, bh.axis.Regular) else None
    if arguments:
        return {"kind": "Regular", "flags": flags, **arguments}
    edges = binning.edges_of(axis).tolist()
    return {"kind": "Variable", "flags": flags, "edges": [repr(x) for x in edges]}


def _encode_axis(axis: Axis) -> Document:
    return _encode_bins(axis) | {"attributes": attributes.encode(vars(axis))}


def decode_axis(saved: Document) -> Axis:
    kind = saved["kind"]
    flags = saved["flags"]
    axis: Axis
    if kind == "Regular":
        name = saved["transform"]
        transform = name and (TRANSFORMS.get(name) or hist.axis.transform.Pow(name))
        axis = hist.axis.Regular(
            saved["bins"], saved["start"], saved["stop"], transform=transform, **flags
        )
    elif kind == "Variable":
        axis = hist.axis.Variable([float(edge) for edge in saved["edges"]], **flags)
    elif kind == "Integer":
        axis = hist.axis.Integer(saved["start"], saved["stop"], **flags)
    elif kind == "Boolean":
        axis = hist.axis.Boolean()
    else:
        axis = CATEGORIES[kind](saved["categories"], **flags)
    vars(axis).clear()
    vars(axis).update(attributes.decode(saved["attributes"]))
    return axis


# Counts


def _encode_counted(counted: CountedSlices | Sample) -> Document:
    return {
        "origin": counted.origin,
        "passed": encode_sums(*counted.cells[:2]),
        "total": encode_sums(*counted.cells[2:]),
        "systematics": [
            {"source": source, "passed": change} for source, change in counted.moved.items()
        ],
    }


def _decode_counted(saved: Document) -> Sample:
    return Sample(
        name=saved.get("name", ""),
        origin=saved.get("origin") or new_origin(),
        cells=np.array([*decode_sums(saved["passed"]), *decode_sums(saved["total"])]),
        moved={entry["source"]: entry["passed"] for entry in saved.get("systematics", [])},
    )


# The whole


def encode(slices: Slices) -> Document:
    """The document of an efficiency."""
    result: Document = {
        "axes": [_encode_axis(axis) for axis in slices.axes],
        "offline_axis": slices.offline,
    }
    if isinstance(slices, CountedSlices):
        result["samples"] = [{"name": s.name} | _encode_counted(s) for s in slices.samples]
        return result | _encode_counted(slices)
    assert isinstance(slices, CurveSlices)
    result["online_axis"] = None
    result["options"] = None
    source = slices.source
    if source:
        result["online_axis"] = _encode_axis(source.axis) | {"before_offline": source.stood_first}
        result["options"] = source.options
    result["threshold_axis"] = slices.shared
    result["rebin"] = slices.bounds
    if slices.scaling:
        result["scaling"] = {"of": encode(slices.scaling.slices), "factors": slices.scaling.factors}
    return result | encode_outcomes(slices.outcomes)


def decode(saved: Document) -> Slices:
    """The efficiency of a document."""
    axes = tuple(decode_axis(axis) for axis in saved["axes"])
    if "passed" in saved:
        whole = _decode_counted(saved)
        samples = tuple(_decode_counted(sample) for sample in saved.get("samples", []))
        offline = saved["offline_axis"]
        return CountedSlices(axes, whole.cells, offline, whole.moved, whole.origin, samples)
    source = None
    if saved["online_axis"]:
        online = decode_axis(saved["online_axis"])
        source = OnlineInput(online, saved["online_axis"]["before_offline"], saved["options"])
    scaling = saved.get("scaling")
    factors = tuple(Estimate(*factor) for factor in scaling["factors"]) if scaling else ()
    return CurveSlices(
        axes,
        saved["offline_axis"],
        outcomes=decode_outcomes(saved, discrete=bool(source and source.axis.traits.discrete)),
        bounds=saved["rebin"],
        shared=saved["threshold_axis"],
        source=source,
        scaling=scaling and Scaling(decode(scaling["of"]), factors),
    )
