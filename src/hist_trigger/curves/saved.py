"""A curve as the plain data of a saved file, with the keys that docs/format.md describes."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._typing import Array
from .covariance import Covariance
from .curve import Curve, KnownTop, Noise, Plateau, Shown, new_origin
from .propagation import Part, PropagatedNoise

Document: TypeAlias = dict[str, Any]


def encode_sums(sumw: Array, sumw2: Array) -> Document:
    """Plain counts are stored once, in the smallest type that holds them."""
    if np.array_equal(sumw, sumw2) and np.array_equal(sumw, np.clip(np.rint(sumw), 0, 2**32 - 1)):
        return {"values": sumw.astype(np.min_scalar_type(int(sumw.max())))}
    return {"values": sumw, "variances": sumw2}


def decode_sums(saved: Document) -> tuple[Array, Array]:
    sumw = np.asarray(saved["values"], float, order="F")
    return sumw, np.asarray(saved.get("variances", sumw), float, order="F")


def encode_covariance(covariance: Covariance) -> Document:
    return {
        "diagonal": covariance.diagonal,
        "factors": covariance.factors,
        "mixing": covariance.mixing,
    }


def decode_covariance(saved: Document) -> Covariance:
    return Covariance(saved["diagonal"], saved["factors"], saved["mixing"])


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


def _encode_propagated_noise(noise: PropagatedNoise) -> Document:
    parts = [
        {
            "origin": origin,
            "covariance": encode_covariance(part.covariance),
            "expected": encode_covariance(part.expected),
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
            covariance=decode_covariance(part["covariance"]),
            expected=decode_covariance(part["expected"]),
            errors=part["errors"],
            one_event=part["one_event"],
        )
        for part in saved["parts"]
    }
    low, high = saved["plateau"]
    noise = PropagatedNoise(curve.edges, parts, saved["smooth"], saved["flat_offsets"], (low, high))
    return replace(curve, noise=noise)


def encode_curve(curve: Curve, noise: Document | None) -> Document:
    """The keys of a curve. ``noise`` holds those of any Noise that an estimator has given it."""
    if isinstance(curve.noise, PropagatedNoise):
        noise = _encode_propagated_noise(curve.noise)
    elif noise is None and type(curve.noise) is not Noise:  # fits would change after loading
        raise TypeError(f"the file format has no keys for {type(curve.noise).__name__}; add them")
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
        "noise": noise,
    }


def decode_curve(saved: Document) -> Curve:
    """The curve with these keys. A Noise that is an estimator's own is left to that estimator."""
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
    return (
        _with_propagated_noise(curve, noise) if noise and noise["kind"] == "propagated" else curve
    )
