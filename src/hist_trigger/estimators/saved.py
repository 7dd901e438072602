"""What the estimators keep beside a curve, as the plain data of a saved file.

The keys are those of docs/format.md. To change one, raise the version in ``storage/schema.py``.
"""

from collections.abc import Sequence
from dataclasses import replace

from .. import binning
from .._text import Estimate
from ..curves.covariance import CrossCovariance
from ..curves.curve import Curve
from ..curves.saved import (
    Document,
    decode_covariance,
    decode_curve,
    decode_sums,
    encode_covariance,
    encode_curve,
    encode_sums,
)
from ..messages import Text, for_command
from ..numerics import Polynomial, bin_widths
from .band import Band
from .band_shape import Shape
from .closure import ClosureTest
from .columns import Columns, Projection
from .noise import BandNoise, ModelNoise
from .outcome import Check, MeasuredEdge, Outcome

# Small records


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
        **encode_covariance(noise.model_covariance),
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
        model_covariance=decode_covariance(saved),
        model_trials=saved["events"],
        cross=cross,
    )
    return replace(curve, noise=noise)


def _encode_curve(curve: Curve) -> Document:
    match curve.noise:
        case BandNoise() as noise:
            return encode_curve(curve, _encode_band_noise(noise))
        case ModelNoise() as noise:
            return encode_curve(curve, _encode_model_noise(noise))
    return encode_curve(curve, None)


def _decode_curve(saved: Document, projection: Projection | None) -> Curve:
    curve = decode_curve(saved)
    noise = saved["noise"]
    if noise is None or noise["kind"] == "propagated":
        return curve
    if noise["kind"] == "band" and projection:
        return _with_band_noise(curve, noise, projection)
    if noise["kind"] == "model":
        return _with_model_noise(curve, noise)
    raise ValueError(f"a curve has noise of the kind {noise['kind']!r}, which cannot be rebuilt")


# The outcomes of all slices


def encode_outcomes(outcomes: Sequence[Outcome]) -> Document:
    """The keys "slices" and "counts" of a saved result."""
    all_counts: list[Document] = []
    places: dict[int, int] = {}  # the slices of a scan share their counts

    def encode_projection(projection: Projection) -> Document:
        columns = projection.columns
        counts = columns.counts
        if id(counts) not in places:
            places[id(counts)] = len(all_counts)
            edges = {"online_edges": counts.x_edges, "offline_edges": counts.y_edges}
            all_counts.append(edges | encode_sums(counts.sumw, counts.sumw2))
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
    sumw, sumw2 = decode_sums(saved)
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


def decode_outcomes(saved: Document, discrete: bool) -> tuple[Outcome, ...]:
    """The inverse of ``encode_outcomes``, for an online axis that is ``discrete`` or not."""
    all_counts = [_decode_counts(counts, discrete) for counts in saved["counts"]]
    return tuple(_decode_outcome(entry, all_counts) for entry in saved["slices"])
