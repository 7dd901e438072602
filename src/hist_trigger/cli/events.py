"""Fill the histogram that the flags describe from a tree or a table."""

import argparse
import copy
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import hist
import numpy as np

from .._typing import AnyHist, Axis
from ..events.automatic.further import further_axis
from ..events.filling import fill
from ..events.limits import TooLargeError, check_cells
from ..events.sampling import Sample, sample
from ..warnings import TriggerWarning
from .locating import Named


@dataclass
class Reader:
    """The events of a source, with an expression for each axis by its role."""

    source: Named
    args: argparse.Namespace
    columns: dict[str, str]
    executor: Any

    @classmethod
    def of(
        cls, source: Named, args: argparse.Namespace, roles: tuple[str, ...], executor: Any
    ) -> "Reader":
        """Read the expressions for these roles and for any ``--by`` from the flags."""
        roles += ("by",) * (args.by is not None or args.by_bins is not None)
        if absent := [f"--{role} EXPR" for role in roles if getattr(args, role) is None]:
            name = ":".join(filter(None, (source.paths[0], source.name)))
            raise ValueError(
                f"{name} holds events, so give {' and '.join(absent)}, each with the name of a "
                "column or an expression; for a histogram write FILE.root:NAME"
            )
        return cls(source, args, {role: getattr(args, role) for role in roles}, executor)

    @cached_property
    def sample(self) -> Sample:
        """Some of the events, from which to choose bins."""
        args, tree = self.args, self.source.name or None
        found = sample(
            self.source.paths, tree=tree, columns=self.columns, cut=args.cut, weight=args.weight
        )
        if not found.entries:
            raise ValueError(
                f"no entry of {self.source.paths[0]} is left to choose bins from; check that its "
                "columns have values" + f", and --cut {args.cut!r}" * bool(args.cut)
            )
        for role, values in found.values.items():
            if role != "by" and values.dtype.kind not in "biuf":
                raise ValueError(
                    f"--{role} {self.columns[role]!r} is text, such as {str(values[0])!r}; "
                    "choose a numerical column" + ", or compare it with ==" * (role == "passed")
                )
        return found

    def given_axis(self, role: str, like: Axis | None = None) -> Axis | None:
        """The axis of ``--ROLE-bins``, or else one ``like`` another. None if there is neither."""
        if (bins := getattr(self.args, f"{role}_bins")) is not None:
            count, low, high = bins
            # A Regular axis fills some whole numbers that lie on its edges one bin too low.
            edges = (low * (count - np.arange(count + 1)) + high * np.arange(count + 1)) / count
            like = hist.axis.Variable(edges)
        if like is not None:
            like = copy.copy(like)
            vars(like).update(name=role, label=self.columns[role])
        return like

    def by_axes(self, like: Axis | None = None) -> list[Axis]:
        """The axis of ``--by``, if there is one. Each whole number or word is a slice."""
        if "by" not in self.columns:
            return []
        if (axis := self.given_axis("by", like)) is not None:
            return [axis]
        values, label = self.sample.values["by"], self.columns["by"]
        if values.dtype.kind in "SUO":
            return [hist.axis.StrCategory([], name="by", label=label, growth=True)]
        if np.isfinite(values).all() and (values % 1 == 0).all():
            return [hist.axis.IntCategory([], name="by", label=label, growth=True)]
        return [further_axis("by", label, values, self.sample.entries)]

    def _fill(self, h: AnyHist, cut: str | None, weight: str | None = None) -> AnyHist:
        columns = {name: self.columns[name] for name in h.axes.name}
        options: dict[str, Any] = {"tree": self.source.name or None, "cut": cut, "weight": weight}
        return fill(h, self.source.paths, columns=columns, executor=self.executor, **options)

    def _count_slices(self, axes: list[Axis]) -> None:
        """Refuse a ``--by`` with too many values, before a whole slice is made for each of them."""

        def check(cut: str | None) -> None:
            with warnings.catch_warnings(action="ignore", category=TriggerWarning):  # they recur
                found = self._fill(hist.Hist(axes[-1]), cut)
            shape = [axis.extent for axis in (*axes[:-1], *found.axes)]
            check_cells(shape, "its slices would have", "")

        try:
            try:
                check(None)  # reads one column only, and will do unless the cut removes many values
            except ValueError:
                if self.args.cut is None:
                    raise
                check(self.args.cut)
        except TooLargeError as error:
            raise ValueError(
                f"--by {self.args.by} has too many values: {error.problem}; "
                "group them with --by-bins N LO HI"
            ) from error

    def fill(self, axes: list[Axis], further_cuts: tuple[str, ...] = ()) -> AnyHist:
        """The histogram on these axes, of which that of ``--by`` is the last."""
        if axes[-1].traits.growth:
            self._count_slices(axes)
        check_cells([axis.extent for axis in axes], "the histogram would have", "give fewer bins")
        cut = self.args.cut
        if further_cuts:
            cut = " && ".join(map(bracketed, filter(None, (cut, *further_cuts))))
        return self._fill(hist.Hist(*axes, storage=hist.storage.Weight()), cut, self.args.weight)


def bracketed(expression: str) -> str:
    """The expression as a part of a longer one. A comment in it ends with its line."""
    return f"({expression}\n)" if "#" in expression else f"({expression})"
