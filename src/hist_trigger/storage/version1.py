"""Turn a file of format version 1 into today's schema. Nothing else knows that version.

It nests tagged JSON values, whose arrays lie in the histograms ``numbers/block0``, .... It has no
threshold and no options, and of the counts only the normalised columns that were used.
"""

import math
from typing import Any

import numpy as np

from .._typing import Array
from .schema import Document


def _untag(value: Any, numbers: Array) -> Any:
    """Plain dicts, lists and arrays. Axes are described as they are today."""
    if isinstance(value, list):
        return [_untag(item, numbers) for item in value]
    if not isinstance(value, dict):
        return value
    if array := value.get("array"):
        flat = numbers[array["start"] :][: math.prod(array["shape"])].copy()
        flat[list(map(int, array["nonfinite"]))] = list(map(float, array["nonfinite"].values()))
        kind = {"f": float, "i": np.intp, "b": bool}[array["type"]]
        return flat.reshape(array["shape"], order=array["order"]).astype(kind)
    if "fields" in value:
        return {name: _untag(item, numbers) for name, item in value["fields"].items()}
    return value.get("axis") or _untag(value.get("hist"), numbers) or float(value["float"])


def _terms(terms: list[list[Array]]) -> Document:
    return {"u": np.vstack([u for u, _ in terms]), "v": np.vstack([v for _, v in terms])}


def _polynomial(old: Document) -> Document:
    return {"from": old["low"], "to": old["high"], "polynomial": old["coefficients"]}


def _counts(old: Document) -> Document:
    """Each column becomes an online bin, between empty flow bins."""
    totals, flow = old["totals"][:, None], [(1, 1), (0, 0)]
    sums = {"values": old["fractions"] * totals, "variances": old["squares"] * totals**2}
    edges = {"online_edges": old["edges"], "offline_edges": old["y_edges"]}
    return edges | {key: np.pad(cells, flow) for key, cells in sums.items()}


def _slice(old: Document | str, place: int) -> Document:
    if isinstance(old, str):
        return {"threshold": None, "refusal": old, "checks": []}
    columns, widths = old["columns"], np.diff(old["columns"]["y_edges"])
    new = {"threshold": None, "counts": place, "valid": old["valid"], "plateau": old["plateau"]}
    new["checks"] = [check | {"warning": check["category"]} for check in old["checks"]]
    new |= {"efficiency": old["contents"] / widths, "plateau_efficiency": old["level"]}
    new["projection"] = {"edges": columns["edges"], "weights": old["weights"]}
    new["projection"]["online_bins"], new["systematics"] = np.arange(len(columns["edges"])) + 1, []
    if band := old.get("band"):
        scales, low_rank = old["factors"] / old["weights"], _terms(old["terms"])
        changes = np.divide(old["steps"], scales, out=0 * old["steps"], where=scales > 0)
        new["relative"] = {"scales": scales, "linearization": changes, **low_rank}
        shapes = band["lower"], band["upper"]
        new["response"] = {
            "position": _polynomial(band["location"]),
            "resolution": _polynomial(band["width"]) | {"minimum": band["least_width"]},
            "shapes": [{"z": shape["nodes"], "probit": shape["probits"]} for shape in shapes],
            "variance_offset": band["tilt"],
        }
        p, s = columns["fractions"][:, 1:-1], columns["squares"][:, 1:-1]
        own = old["factors"] ** 2 @ (s * (1 - 2 * p) + p**2 / columns["entries"][:, None])
    else:
        low_rank, expected = (
            {"independent": old[key]["diagonal"], **_terms(old[key]["terms"])}
            for key in ("observed", "expected")
        )
        new["absolute"] = {"covariance": low_rank, "flat": old["even"] / widths}
        new["closure"] = []
        new["model"] = {"covariance": expected, "events": old["trials"]}
        new["model"]["efficiency"], own = old["smooth"], low_rank["independent"]
    return new | {"variances": (own + 2 * (low_rank["u"] * low_rank["v"]).sum(axis=0)) / widths**2}


def migrate(file: Any, manifest: Document) -> Document:
    """The result in an open ROOT ``file``."""
    blocks = [file[f"numbers/block{i}"].values() for i in range(manifest["blocks"])]
    old = _untag(manifest["result"]["state"], np.concatenate(blocks, dtype=float))
    new = {"attributes": manifest["result"]["attributes"], "offline_axis": old["offline"]}
    if "total" in old:
        sums = {k: {"values": old[k][1], "variances": old[k][2]} for k in ("passed", "total")}
        return new | {"axes": old["total"][0], **sums}
    new["counts"], new["slices"] = [], []
    for entry in old["slices"]:
        new["slices"].append(_slice(entry, len(new["counts"])))
        new["counts"] += [] if isinstance(entry, str) else [_counts(entry["columns"])]
    new["online_axis"] = old["online_axis"] | {"before_offline": old["online_first"]}
    new |= {"axes": old["axes"], "threshold_axis": old["shared"]}
    return new | {"options": None, "rebin": old["bounds"]}
