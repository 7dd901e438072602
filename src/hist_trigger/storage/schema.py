"""The schema of a saved efficiency, as docs/format.md describes it.

Every key of the file is spelt out here, so the classes may change freely. To change a key of a
released version, raise VERSION and add a step to ``migrations``.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import boost_histogram as bh
import hist
import numpy as np

from .. import binning
from .._text import Estimate
from .._typing import Array, Axis
from ..curves.covariance import Covariance, CrossCovariance
from ..curves.curve import Curve, KnownTop, Noise, Plateau, Shown, new_origin
from ..curves.propagation import Part, PropagatedNoise
from ..estimators.band import Band
from ..estimators.band_shape import Shape
from ..estimators.closure import ClosureTest
from ..estimators.columns import Columns, Projection
from ..estimators.noise import BandNoise, ModelNoise
from ..estimators.outcome import Check, MeasuredEdge, OnlineInput, Outcome
from ..messages import Text, for_command
from ..numerics import Polynomial, bin_widths
from ..slices.base import Scaling, Slices
from ..slices.of_counts import CountedSlices, Sample
from ..slices.of_curves import CurveSlices
from . import attributes

VERSION = 4
Document: TypeAlias = dict[str, Any]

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


# Small records


def _encode_sums(sumw: Array, sumw2: Array) -> Document:
    """Plain counts are stored once, in the smallest type that holds them."""
    if np.array_equal(sumw, sumw2) and np.array_equal(sumw, np.clip(np.rint(sumw), 0, 2**32 - 1)):
        return {"values": sumw.astype(np.min_scalar_type(int(sumw.max())))}
    return {"values": sumw, "variances": sumw2}


def _decode_sums(saved: Document) -> tuple[Array, Array]:
    sumw = np.asarray(saved["values"], float, order="F")
    return sumw, np.asarray(saved.get("variances", sumw), float, order="F")


def _encode_counted(counted: CountedSlices | Sample) -> Document:
    return {
        "origin": counted.origin,
        "passed": _encode_sums(*counted.cells[:2]),
        "total": _encode_sums(*counted.cells[2:]),
        "systematics": [
            {"source": source, "passed": change} for source, change in counted.moved.items()
        ],
    }


def _decode_counted(saved: Document) -> Sample:
    return Sample(
        name=saved.get("name", ""),
        origin=saved.get("origin") or new_origin(),
        cells=np.array([*_decode_sums(saved["passed"]), *_decode_sums(saved["total"])]),
        moved={entry["source"]: entry["passed"] for entry in saved.get("systematics", [])},
    )


def _encode_text(text: str) -> str | Document:
    command = for_command(text)
    return str(text) if command == text else {"python": str(text), "command": command}


def _decode_text(saved: str | Document) -> str:
    return saved if isinstance(saved, str) else Text(saved["python"], saved["command"])


def _encode_check(check: Check) -> Document:
    return {
        "name": check.name,
        "figure": check.figure,
        "value": check.value,
        "limit": check.limit,
        "ok": check.ok,
        "message": _encode_text(check.message),
        "warning": check.category,
    }


def _decode_check(saved: Document) -> Check:
    return Check(
        name=saved["name"],
        figure=saved["figure"],
        value=saved["value"],
        limit=saved["limit"],
        ok=saved["ok"],
        message=_decode_text(saved["message"]),
        category=saved["warning"],
    )


def _encode_closure(test: ClosureTest) -> Document:
    return {
        "threshold": test.threshold,
        "estimated": test.estimated,
        "errors": test.errors,
        "counted": test.counted,
        "counted_errors": test.counted_errors,
    }


def _decode_closure(saved: Document) -> ClosureTest:
    return ClosureTest(
        threshold=saved["threshold"],
        estimated=saved["estimated"],
        errors=saved["errors"],
        counted=saved["counted"],
        counted_errors=saved["counted_errors"],
    )


def _encode_edge(edge: MeasuredEdge) -> Document:
    return {
        "midpoint": list(edge.midpoint),
        "width": list(edge.width),
        "edges": edge.edges,
        "kept": edge.kept,
        "uncut": edge.uncut,
    }


def _decode_edge(saved: Document) -> MeasuredEdge:
    return MeasuredEdge(
        midpoint=Estimate(*saved["midpoint"]),
        width=Estimate(*saved["width"]),
        edges=saved["edges"],
        kept=saved["kept"],
        uncut=saved["uncut"],
    )


def _encode_top(top: KnownTop) -> Document:
    return {
        "efficiency": top.level,
        "low": top.plateau.low,
        "high": top.plateau.high,
        "height": top.plateau.height,
        "error": top.plateau.error,
    }


def _decode_top(saved: Document) -> KnownTop:
    plateau = Plateau(
        low=saved["low"], high=saved["high"], height=saved["height"], error=saved["error"]
    )
    return KnownTop(saved["efficiency"], plateau)


def _encode_polynomial(polynomial: Polynomial) -> Document:
    return {"from": polynomial.low, "to": polynomial.high, "polynomial": polynomial.coefficients}


def _decode_polynomial(saved: Document) -> Polynomial:
    return Polynomial(low=saved["from"], high=saved["to"], coefficients=saved["polynomial"])


# What an estimator knows of its noise


def _encode_band_noise(noise: BandNoise) -> Document:
    band = noise.band
    shapes = (band.first_shape, band.last_shape)
    return {
        "kind": "band",
        "scales": noise.factors,
        "linearization": noise.fitted_weights,
        "position": _encode_polynomial(band.location),
        "resolution": _encode_polynomial(band.width) | {"minimum": band.least_width},
        "shapes": [{"z": shape.nodes, "probit": shape.probits} for shape in shapes],
        "variance_offset": band.weight_shift,
    }


def _with_band_noise(curve: Curve, saved: Document, projection: Projection) -> Curve:
    """The columns' own part of the covariance follows from the counts, and is not stored."""
    first, last = (Shape(nodes=shape["z"], probits=shape["probit"]) for shape in saved["shapes"])
    band = Band(
        projection.columns,
        location=_decode_polynomial(saved["position"]),
        width=_decode_polynomial(saved["resolution"]),
        least_width=saved["resolution"]["minimum"],
        first_shape=first,
        last_shape=last,
        weight_shift=saved["variance_offset"],
    )
    noise = BandNoise(
        projection,
        factors=saved["scales"],
        band=band,
        fitted_weights=saved["linearization"],
        plateau=curve.plateau,
        valid_count=int(curve.valid.sum()),
    )
    of_columns = projection.covariance(saved["scales"]).scaled(1 / bin_widths(curve.edges))
    covariance = of_columns.plus_factors(curve.covariance.factors, curve.covariance.mixing)
    return replace(curve, covariance=covariance, noise=noise)


def _encode_model_noise(noise: ModelNoise) -> Document:
    cross = noise.cross
    return {
        "kind": "model",
        "flat": noise.flat_values,
        "efficiency": noise.model_values,
        "events": noise.model_trials,
        **_encode_covariance(noise.model_covariance),
        "with_events": cross and {"diagonal": cross.diagonal, "u": cross.left, "v": cross.right},
    }


def _with_model_noise(curve: Curve, saved: Document) -> Curve:
    cross = saved["with_events"]
    if cross:
        cross = CrossCovariance(diagonal=cross["diagonal"], left=cross["u"], right=cross["v"])
    noise = ModelNoise(
        edges=curve.edges,
        level=curve.level,
        observed_values=curve.values,
        flat_values=saved["flat"],
        model_values=saved["efficiency"],
        model_covariance=_decode_covariance(saved),
        model_trials=saved["events"],
        cross=cross,
    )
    return replace(curve, noise=noise)


def _encode_covariance(covariance: Covariance) -> Document:
    return {
        "diagonal": covariance.diagonal,
        "factors": covariance.factors,
        "mixing": covariance.mixing,
    }


def _decode_covariance(saved: Document) -> Covariance:
    return Covariance(saved["diagonal"], saved["factors"], saved["mixing"])


def _encode_propagated_noise(noise: PropagatedNoise) -> Document:
    parts = [
        {
            "origin": origin,
            "covariance": _encode_covariance(part.covariance),
            "expected": _encode_covariance(part.expected),
            "errors": part.errors,
            "one_event": part.one_event,
        }
        for origin, part in noise.parts.items()
    ]
    return {
        "kind": "propagated",
        "parts": parts,
        "smooth": noise.smooth,
        "flat_offsets": noise.flat_offsets,
        "plateau": noise.plateau,
    }


def _with_propagated_noise(curve: Curve, saved: Document) -> Curve:
    parts = {
        part["origin"]: Part(
            covariance=_decode_covariance(part["covariance"]),
            expected=_decode_covariance(part["expected"]),
            errors=part["errors"],
            one_event=part["one_event"],
        )
        for part in saved["parts"]
    }
    low, high = saved["plateau"]
    noise = PropagatedNoise(curve.edges, parts, saved["smooth"], saved["flat_offsets"], (low, high))
    return replace(curve, noise=noise)


def _encode_noise(noise: Noise) -> Document | None:
    match noise:
        case BandNoise():
            return _encode_band_noise(noise)
        case ModelNoise():
            return _encode_model_noise(noise)
        case PropagatedNoise():
            return _encode_propagated_noise(noise)
    if type(noise) is not Noise:  # without it, fits would change after loading
        raise TypeError(f"the file format has no keys for {type(noise).__name__}; add them")
    return None


# Curves


def _encode_curve(curve: Curve) -> Document:
    shifts = [{"source": source, "shift": shift} for source, shift in curve.shifts.items()]
    return {
        "edges": curve.edges,
        "efficiency": curve.values,
        "variances": np.where(curve.valid, curve.variances, 0),
        "factors": curve.covariance.factors,
        "mixing": curve.covariance.mixing,
        "systematics": shifts if shifts or curve.systematics_known else None,
        "systematics_incomplete": bool(shifts) and not curve.systematics_known,
        "origin": curve.origin,
        "inputs": [
            {
                "name": shown.name,
                "edges": shown.edges,
                "efficiency": shown.values,
                "bounds": shown.bounds,
            }
            for shown in curve.inputs
        ],
        "flat_spectrum": curve.for_flat_spectrum,
        "plateau": _encode_top(curve.known_top) if curve.known_top else None,
        "falls_from": curve.falls_from if np.isfinite(curve.falls_from) else None,
        "noise": _encode_noise(curve.noise),
    }


def _decode_curve(saved: Document, projection: Projection | None) -> Curve:
    incomplete = saved.get("systematics_incomplete", False)
    falls_from = saved.get("falls_from")
    curve = Curve(
        saved["edges"],
        saved["efficiency"],
        Covariance.with_variances(saved["variances"], saved["factors"], saved["mixing"]),
        shifts={entry["source"]: entry["shift"] for entry in saved["systematics"] or []},
        systematics_known=saved["systematics"] is not None and not incomplete,
        origin=saved.get("origin") or new_origin(),
        inputs=tuple(
            Shown(shown["name"], shown["edges"], shown["efficiency"], shown["bounds"])
            for shown in saved.get("inputs", [])
        ),
        for_flat_spectrum=saved["flat_spectrum"],
        known_top=_decode_top(saved["plateau"]) if saved["plateau"] else None,
        falls_from=np.inf if falls_from is None else falls_from,
        stated_variances=saved["variances"],
    )
    noise = saved["noise"]
    if noise is None:
        return curve
    if noise["kind"] == "band" and projection:
        return _with_band_noise(curve, noise, projection)
    if noise["kind"] == "model":
        return _with_model_noise(curve, noise)
    if noise["kind"] == "propagated":
        return _with_propagated_noise(curve, noise)
    raise ValueError(f"a curve has noise of the kind {noise['kind']!r}, which cannot be rebuilt")


# Slices


def _encode_outcomes(outcomes: Sequence[Outcome]) -> Document:
    all_counts: list[Document] = []
    places: dict[int, int] = {}  # the slices of a scan share their counts

    def encode_projection(projection: Projection) -> Document:
        columns = projection.columns
        counts = columns.counts
        if id(counts) not in places:
            places[id(counts)] = len(all_counts)
            edges = {"online_edges": counts.x_edges, "offline_edges": counts.y_edges}
            all_counts.append(edges | _encode_sums(counts.sumw, counts.sumw2))
        return {
            "counts": places[id(counts)],
            "online_bins": columns.rows,
            "edges": columns.edges,
            "weights": projection.weights,
        }

    slices = [
        {
            "threshold": outcome.threshold,
            "refusal": _encode_text(outcome.refusal),
            "checks": [_encode_check(check) for check in outcome.checks],
            "curve": _encode_curve(outcome.curve) if outcome.curve else None,
            "projection": encode_projection(outcome.projection) if outcome.projection else None,
            "closure": [_encode_closure(test) for test in outcome.closure],
            "edge": _encode_edge(outcome.edge) if outcome.edge else None,
        }
        for outcome in outcomes
    ]
    return {"slices": slices, "counts": all_counts}


def _decode_counts(saved: Document, discrete: bool) -> binning.Counts:
    sumw, sumw2 = _decode_sums(saved)
    return binning.Counts(saved["online_edges"], saved["offline_edges"], sumw, sumw2, discrete)


def _decode_outcome(saved: Document, all_counts: list[binning.Counts]) -> Outcome:
    projection = saved["projection"]
    if projection:
        counts = all_counts[projection["counts"]]
        columns = Columns(counts, rows=projection["online_bins"], edges=projection["edges"])
        projection = Projection(columns, projection["weights"])
    return Outcome(
        curve=_decode_curve(saved["curve"], projection) if saved["curve"] else None,
        threshold=saved["threshold"],
        checks=tuple(_decode_check(check) for check in saved["checks"]),
        projection=projection,
        closure=tuple(_decode_closure(test) for test in saved["closure"]),
        refusal=_decode_text(saved["refusal"]),
        edge=_decode_edge(saved["edge"]) if saved.get("edge") else None,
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
    return result | _encode_outcomes(slices.outcomes)


def decode(saved: Document) -> Slices:
    """The efficiency of a document."""
    axes = tuple(decode_axis(axis) for axis in saved["axes"])
    if "passed" in saved:
        whole = _decode_counted(saved)
        samples = tuple(_decode_counted(sample) for sample in saved.get("samples", []))
        offline = saved["offline_axis"]
        return CountedSlices(axes, whole.cells, offline, whole.moved, whole.origin, samples)
    source = None
    all_counts = []
    if saved["online_axis"]:
        online = decode_axis(saved["online_axis"])
        source = OnlineInput(online, saved["online_axis"]["before_offline"], saved["options"])
        all_counts = [_decode_counts(counts, online.traits.discrete) for counts in saved["counts"]]
    scaling = saved.get("scaling")
    factors = tuple(Estimate(*factor) for factor in scaling["factors"]) if scaling else ()
    return CurveSlices(
        axes,
        saved["offline_axis"],
        outcomes=tuple(_decode_outcome(entry, all_counts) for entry in saved["slices"]),
        bounds=saved["rebin"],
        shared=saved["threshold_axis"],
        source=source,
        scaling=scaling and Scaling(decode(scaling["of"]), factors),
    )
