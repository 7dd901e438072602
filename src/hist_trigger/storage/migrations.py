"""Turn the files of earlier releases into today's schema, one format version at a time.

Nothing else knows those versions. docs/format.md says how they differ from today's.
"""

import math
from typing import Any

import numpy as np

from .._typing import Array
from ..curves.saved import Document

# From version 1 to version 2
#
# Version 1 nests tagged JSON values, whose arrays lie in the histograms numbers/block0, ....
# It has no threshold and no options, and of the counts only the normalised columns that were used.

ARRAY_TYPES = {"f": float, "i": np.intp, "b": bool}


def _untag(value: Any, numbers: Array) -> Any:
    """Plain dicts, lists and arrays. Axes are described as they are today."""
    if isinstance(value, list):
        return [_untag(item, numbers) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        array = value["array"]
        flat = numbers[array["start"] :][: math.prod(array["shape"])].copy()
        for place, text in array["nonfinite"].items():
            flat[int(place)] = float(text)
        return flat.reshape(array["shape"], order=array["order"]).astype(ARRAY_TYPES[array["type"]])
    if "fields" in value:
        return {name: _untag(item, numbers) for name, item in value["fields"].items()}
    if "axis" in value:
        return value["axis"]
    if "hist" in value:
        return _untag(value["hist"], numbers)
    return float(value["float"])


def _stacked_terms(terms: list[list[Array]]) -> Document:
    return {"u": np.vstack([u for u, _ in terms]), "v": np.vstack([v for _, v in terms])}


def _polynomial(old: Document) -> Document:
    return {"from": old["low"], "to": old["high"], "polynomial": old["coefficients"]}


def _counts_from_columns(old: Document) -> Document:
    """Each column becomes an online bin, between empty flow bins."""
    totals = old["totals"][:, None]
    flow = [(1, 1), (0, 0)]
    return {
        "online_edges": old["edges"],
        "offline_edges": old["y_edges"],
        "values": np.pad(old["fractions"] * totals, flow),
        "variances": np.pad(old["squares"] * totals**2, flow),
    }


def _area_variances(diagonal: Array, terms: Document) -> Array:
    return np.asarray(diagonal + 2 * (terms["u"] * terms["v"]).sum(axis=0))


def _relative_parts(old: Document, widths: Array) -> Document:
    """The covariance and the band of Pollmann's curve, with the keys of version 2."""
    band = old["band"]
    columns = old["columns"]
    scales = old["factors"] / old["weights"]
    terms = _stacked_terms(old["terms"])
    changes = np.divide(old["steps"], scales, out=0 * old["steps"], where=scales > 0)
    shares = columns["fractions"][:, 1:-1]
    squares = columns["squares"][:, 1:-1]
    share_variances = squares * (1 - 2 * shares) + shares**2 / columns["entries"][:, None]
    shapes = (band["lower"], band["upper"])
    return {
        "variances": _area_variances(old["factors"] ** 2 @ share_variances, terms) / widths**2,
        "relative": {"scales": scales, "linearization": changes, **terms},
        "response": {
            "position": _polynomial(band["location"]),
            "resolution": _polynomial(band["width"]) | {"minimum": band["least_width"]},
            "shapes": [{"z": shape["nodes"], "probit": shape["probits"]} for shape in shapes],
            "variance_offset": band["tilt"],
        },
    }


def _absolute_parts(old: Document, widths: Array) -> Document:
    """The covariance and the model of a curve on the real spectrum, with the keys of version 2."""

    def covariance(saved: Document) -> Document:
        return {"independent": saved["diagonal"], **_stacked_terms(saved["terms"])}

    observed = covariance(old["observed"])
    return {
        "variances": _area_variances(observed["independent"], observed) / widths**2,
        "absolute": {"covariance": observed, "flat": old["even"] / widths},
        "model": {
            "covariance": covariance(old["expected"]),
            "events": old["trials"],
            "efficiency": old["smooth"],
        },
        "closure": [],
    }


def _slice_of_version_1(old: Document, place_of_counts: int) -> Document:
    columns = old["columns"]
    widths = np.diff(columns["y_edges"])
    common = {
        "threshold": None,
        "checks": [check | {"warning": check["category"]} for check in old["checks"]],
        "counts": place_of_counts,
        "efficiency": old["contents"] / widths,
        "valid": old["valid"],
        "systematics": [],
        "plateau": old["plateau"],
        "plateau_efficiency": old["level"],
        "projection": {
            "edges": columns["edges"],
            "weights": old["weights"],
            "online_bins": np.arange(len(columns["edges"])) + 1,
        },
    }
    parts = _relative_parts if old.get("band") else _absolute_parts
    return common | parts(old, widths)


def from_version_1(file: Any, manifest: Document) -> Document:
    """The result in an open ROOT ``file``, in the schema of version 2."""
    blocks = [file[f"numbers/block{i}"].values() for i in range(manifest["blocks"])]
    old = _untag(manifest["result"]["state"], np.concatenate(blocks, dtype=float))
    new = {"attributes": manifest["result"]["attributes"], "offline_axis": old["offline"]}
    if "total" in old:
        for key in ("passed", "total"):
            new["axes"], values, variances = old[key]
            new[key] = {"values": values, "variances": variances}
        return new

    counts: list[Document] = []
    slices: list[Document] = []
    for entry in old["slices"]:
        if isinstance(entry, str):
            slices.append({"threshold": None, "refusal": entry, "checks": []})
        else:
            slices.append(_slice_of_version_1(entry, len(counts)))
            counts.append(_counts_from_columns(entry["columns"]))
    return new | {
        "axes": old["axes"],
        "online_axis": old["online_axis"] | {"before_offline": old["online_first"]},
        "threshold_axis": old["shared"],
        "options": None,
        "rebin": old["bounds"],
        "counts": counts,
        "slices": slices,
    }


# From version 2 to version 3
#
# Version 2 has covariances of the areas, as a diagonal plus u^T v + v^T u. Its slices hold the
# curve and the estimator's workings side by side.


def _as_factors(terms: Document, widths: Array) -> Document:
    count = len(terms["u"])
    return {
        "factors": np.vstack([terms["u"], terms["v"]]) / widths,
        "mixing": np.eye(2 * count, k=count) + np.eye(2 * count, k=-count),
    }


def _model_noise(old: Document, widths: Array) -> Document:
    model = old["model"]
    cross = old["absolute"].get("with_events")
    if cross:
        cross = {"diagonal": cross["diagonal"] / widths, "u": cross["u"] / widths, "v": cross["v"]}
    return {
        "kind": "model",
        "flat": old["absolute"]["flat"],
        "efficiency": model["efficiency"],
        "events": model["events"],
        "diagonal": model["covariance"]["independent"] / widths**2,
        **_as_factors(model["covariance"], widths),
        "with_events": cross,
    }


def _curve_of_version_2(old: Document, edges: Array) -> Document:
    widths = np.diff(edges)
    is_relative = "relative" in old
    if is_relative:
        terms = old["relative"]
        noise = {"kind": "band", "scales": terms["scales"], "linearization": terms["linearization"]}
        noise |= old["response"]
    else:
        terms = old["absolute"]["covariance"]
        noise = _model_noise(old, widths)
    shifts = [
        {"source": entry["source"], "shift": np.where(old["valid"], entry["shift"], np.nan)}
        for entry in old["systematics"]
    ]
    return {
        "edges": edges,
        "efficiency": np.where(old["valid"], old["efficiency"], np.nan),
        "variances": old["variances"],
        **_as_factors(terms, widths),
        "systematics": shifts or None,
        "flat_spectrum": is_relative,
        "plateau": old["plateau"] | {"efficiency": old["plateau_efficiency"]},
        "noise": noise,
    }


def _slice_of_version_2(old: Document, counts: list[Document]) -> Document:
    new = {
        "threshold": old["threshold"],
        "refusal": old.get("refusal", ""),
        "checks": old["checks"],
        "curve": None,
        "projection": None,
        "closure": old.get("closure", []),
    }
    if "refusal" not in old:
        new["curve"] = _curve_of_version_2(old, counts[old["counts"]]["offline_edges"])
        new["projection"] = old["projection"] | {"counts": old["counts"]}
    return new


def from_version_2(old: Document) -> Document:
    """The result in the schema of version 3."""
    if "passed" in old:
        return old
    return old | {"slices": [_slice_of_version_2(entry, old["counts"]) for entry in old["slices"]]}
