"""A fitted curve as a correctionlib table. Its formulas lack erfcx, so it is tabulated."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from ..curves.rise import Rise

Curves = Callable[[Array], Array]
TOLERANCE = 2e-5  # at the tested places, which keeps all others within 1e-4
VARIATIONS = ("nominal", "down", "up")


def _nodes(curves: Curves, rise: Rise) -> tuple[Array, Array]:
    """Offline values between which straight lines follow the curves, and the curves there."""
    reach = np.concatenate([np.arange(0.25, 8, 0.25), 8 * 2.0 ** np.arange(100)])
    y = rise.middle + rise.width * np.concatenate([-reach[::-1], [0], reach])
    values = curves(y)
    # A user's function may be undefined far away; it is then held at its last value.
    known = np.isfinite(values).all(axis=0)
    y, values = y[known], values[:, known]
    first, last = (
        np.flatnonzero(np.abs(values - values[:, [end]]).max(axis=0) > TOLERANCE / 4)
        for end in (0, -1)
    )
    y = y[first[0] - 1 : last[-1] + 2]
    for _ in range(40):
        values, steps = curves(y), np.diff(y)
        errors = [
            np.abs(curves(y[:-1] + t * steps) - values[:, :-1] - t * np.diff(values)).max(axis=0)
            for t in (0.25, 0.5, 0.75)
        ]
        rough = np.max(errors, axis=0) > TOLERANCE
        if not rough.any() or len(y) > 20_000:
            break
        y = np.union1d(y, (y[:-1] + steps / 2)[rough])
    return y, curves(y)


def tabulate(name: str, curves: Curves, rise: Rise, label: str, description: str) -> Any:
    """A Correction from ``curves``, which gives one row for each of VARIATIONS."""
    try:
        from correctionlib import schemav2 as schema
    except ImportError:
        raise ImportError(
            "to_correctionlib needs correctionlib; install it, or hist-trigger's extra of that name"
        ) from None
    if not isinstance(name, str) or not name:
        raise ValueError(f"the correction's name must be a text that is not empty, not {name!r}")
    y, rows = _nodes(curves, rise)

    def table(values: Array) -> Any:
        rows = np.column_stack([values[:-1], np.diff(values) / np.diff(y), y[:-1]]).tolist()
        lines = [schema.FormulaRef(nodetype="formularef", index=0, parameters=row) for row in rows]
        # NaN goes to the flow as well, where its arctangent makes the result NaN.
        ends = [float(values[0]), float(values[-1] - values[0]), rise.middle]
        flow = schema.FormulaRef(nodetype="formularef", index=1, parameters=ends)
        return schema.Binning(
            nodetype="binning",
            input="offline",
            edges=y.tolist(),
            content=[*lines],
            flow=flow,
        )

    formulas = [
        schema.Formula(
            nodetype="formula", expression=text, parser="TFormula", variables=["offline"]
        )
        for text in ("[0]+[1]*(x-[2])", "[0]+[1]*(x>[2])+0*atan(x)")
    ]
    items = [
        schema.CategoryItem(key=key, value=table(row))
        for key, row in zip(VARIATIONS, rows, strict=True)
    ]
    return schema.Correction(
        name=name,
        description=description,
        version=1,
        inputs=[
            schema.Variable(name="offline", type="real", description=label),
            schema.Variable(name="variation", type="string", description="nominal, up or down"),
        ],
        output=schema.Variable(name="efficiency", type="real"),
        generic_formulas=formulas,
        data=schema.Category(nodetype="category", input="variation", content=items),
    )
