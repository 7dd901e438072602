"""The schema of a saved efficiency, as docs/format.md describes it.

Every key of the file is spelt out here, so the classes may change freely. To change a key of a
released version, raise VERSION and add a migration like ``version1``.
"""

from typing import Any, TypeAlias

import numpy as np

from .. import binning
from .._typing import Array
from ..checks.verdict import Check
from ..curves.absolute import AbsoluteCurve
from ..curves.calibration_free import CalibrationFreeCurve
from ..curves.closure import Closure
from ..curves.covariance import Covariance, CrossCovariance
from ..curves.curve import Plateau
from ..curves.projection import Projection
from ..curves.relative import RelativeCurve
from ..numerics import Polynomial
from ..response.band import Band
from ..response.columns import Columns
from ..response.shape import Shape
from ..slices.base import Slices
from ..slices.calibration_free import CalibrationFreeSlices, Slice
from ..slices.counted import CountedSlices
from .axes import decode_axis, encode_axis

VERSION = 2
Document: TypeAlias = dict[str, Any]

# For each plain record, the file's keys in the order of the class' fields.
KEYS: dict[type, tuple[str, ...]] = {
    Check: ("name", "figure", "value", "limit", "ok", "message", "warning"),
    Closure: ("threshold", "estimated", "errors", "counted", "counted_errors"),
    Covariance: ("independent", "u", "v"),
    CrossCovariance: ("diagonal", "u", "v"),
    Plateau: ("low", "high", "height", "error"),
    Polynomial: ("from", "to", "polynomial"),
    Shape: ("z", "probit"),
}


def _record(value: object) -> Document:
    return dict(zip(KEYS[type(value)], vars(value).values(), strict=False))


def _build(kind: type, record: Document) -> Any:
    return kind(*(record[key] for key in KEYS[kind]))


def _encode_sums(sumw: Array, sumw2: Array) -> Document:
    """Plain counts are stored once, in the smallest type that holds them."""
    if np.array_equal(sumw, sumw2) and np.array_equal(sumw, np.clip(np.rint(sumw), 0, 2**32 - 1)):
        return {"values": sumw.astype(np.min_scalar_type(int(sumw.max())))}
    return {"values": sumw, "variances": sumw2}


def _decode_sums(sums: Document) -> tuple[Array, Array]:
    sumw = np.asarray(sums["values"], float, order="F")
    return sumw, np.asarray(sums.get("variances", sumw), float, order="F")


def _encode_curve(curve: CalibrationFreeCurve) -> Document:
    columns, weights = curve.projection.columns, curve.projection.weights
    result: Document = {
        "efficiency": curve.input_values,
        "variances": curve.input_variances,
        "valid": curve.input_valid,
        "systematics": [{"source": k, "shift": v} for k, v in curve.input_shifts.items()],
        "plateau": _record(curve.plateau),
        "plateau_efficiency": curve.level,
        "projection": {"online_bins": columns.rows, "edges": columns.edges, "weights": weights},
    }
    if isinstance(curve, RelativeCurve):
        band, (u, v) = curve.band, curve.low_rank
        result["relative"] = {"scales": curve.factors, "u": u, "v": v}
        result["relative"]["linearization"] = curve.fitted_weights
        result["response"] = {
            "position": _record(band.location),
            "resolution": _record(band.width) | {"minimum": band.least_width},
            "shapes": [_record(band.first_shape), _record(band.last_shape)],
            "variance_offset": band.weight_shift,
        }
    elif isinstance(curve, AbsoluteCurve):
        result["absolute"] = {"covariance": _record(curve.observed), "flat": curve.input_uniform}
        result["model"] = {"covariance": _record(curve.expected), "events": curve.expected_trials}
        result["model"]["efficiency"] = curve.expected_values
        result["absolute"]["with_events"] = _record(curve.event_covariance())
        result["closure"] = list(map(_record, curve.closure))
    return result


def _decode_curve(saved: Document, counts: binning.Counts, bounds: Any) -> CalibrationFreeCurve:
    columns = Columns(counts, saved["projection"]["online_bins"], saved["projection"]["edges"])
    common = {
        "input_values": saved["efficiency"],
        "input_variances": saved["variances"],
        "input_valid": saved["valid"],
        "input_shifts": {entry["source"]: entry["shift"] for entry in saved["systematics"]},
        "plateau": _build(Plateau, saved["plateau"]),
        "level": saved["plateau_efficiency"],
        "projection": Projection(columns, saved["projection"]["weights"]),
        "bounds": bounds,
    }
    if "relative" in saved:
        own, response = saved["relative"], saved["response"]
        location, width = (_build(Polynomial, response[key]) for key in ("position", "resolution"))
        first, last = (_build(Shape, shape) for shape in response["shapes"])
        least, shift = response["resolution"]["minimum"], response["variance_offset"]
        return RelativeCurve(
            **common,
            band=Band(columns, location, width, least, first, last, shift),
            factors=own["scales"],
            low_rank=(own["u"], own["v"]),
            fitted_weights=own["linearization"],
        )
    return AbsoluteCurve(
        **common,
        observed=_build(Covariance, saved["absolute"]["covariance"]),
        with_events=_build(CrossCovariance, linked)
        if (linked := saved["absolute"].get("with_events"))
        else None,
        input_uniform=saved["absolute"]["flat"],
        expected=_build(Covariance, saved["model"]["covariance"]),
        expected_trials=saved["model"]["events"],
        expected_values=saved["model"]["efficiency"],
        closure=tuple(_build(Closure, test) for test in saved["closure"]),
    )


def encode(slices: Slices) -> Document:
    """The document of an efficiency."""
    result: Document = {"axes": list(map(encode_axis, slices.axes)), "offline_axis": slices.offline}
    if isinstance(slices, CountedSlices):
        passed, total = binning.read(slices.passed), binning.read(slices.total)
        result["passed"] = _encode_sums(passed.sumw, passed.sumw2)
        return result | {"total": _encode_sums(total.sumw, total.sumw2)}
    assert isinstance(slices, CalibrationFreeSlices)
    result["online_axis"] = encode_axis(slices.online_axis)
    result["online_axis"]["before_offline"] = slices.online_first
    result |= {"threshold_axis": slices.shared, "options": slices.options, "rebin": slices.bounds}
    result["counts"], result["slices"], places = [], [], dict[int, int]()
    for threshold, curve, checks in slices.each:
        entry: Document = {"threshold": threshold, "checks": list(map(_record, checks))}
        result["slices"].append(entry)
        if isinstance(curve, str):
            entry["refusal"] = curve
            continue
        counts = curve.projection.columns.counts
        if id(counts) not in places:  # the slices of a scan share theirs
            places[id(counts)] = len(places)
            edges = {"online_edges": counts.x_edges, "offline_edges": counts.y_edges}
            result["counts"].append(edges | _encode_sums(counts.sumw, counts.sumw2))
        entry |= {"counts": places[id(counts)], **_encode_curve(curve)}
    return result


def decode(saved: Document) -> Slices:
    """The efficiency of a document."""
    axes, offline = tuple(map(decode_axis, saved["axes"])), saved["offline_axis"]
    if "passed" in saved:
        passed, total = (binning.build(axes, *_decode_sums(saved[k])) for k in ("passed", "total"))
        return CountedSlices.of(passed, total, offline)
    online, bounds = decode_axis(saved["online_axis"]), saved["rebin"]
    finite, discrete = np.sort(bounds[np.isfinite(axes[offline].edges)]), online.traits.discrete
    counts = [
        binning.Counts(one["online_edges"], one["offline_edges"], *_decode_sums(one), discrete)
        for one in saved["counts"]
    ]
    each = tuple(
        Slice(
            entry["threshold"],
            entry.get("refusal") or _decode_curve(entry, counts[entry["counts"]], finite),
            tuple(_build(Check, check) for check in entry["checks"]),
        )
        for entry in saved["slices"]
    )
    layout = axes, offline, bounds, each, online, saved["online_axis"]["before_offline"]
    return CalibrationFreeSlices(*layout, saved["options"], saved["threshold_axis"])
