"""The checks of an efficiency, and the warnings that they raise."""

from collections.abc import Iterable, Iterator

from .. import warnings
from .._text import Table, Tabulated, some
from ..checks.verdict import Check


class Diagnostics(Tabulated):
    """The method's conditions, each with its figure and verdict.

    Iterate for the checks, or index by name. A check has ``name``, ``figure``, ``value``,
    ``limit``, ``ok``, ``message`` and, if the efficiency has further axes, ``where``.
    """

    def __init__(self, checks: Iterable[Check]) -> None:
        self._checks = tuple(checks)

    @property
    def ok(self) -> bool:
        """Whether every check has passed."""
        return all(check.ok for check in self)

    def __iter__(self) -> Iterator[Check]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Diagnostics) and repr(self._checks) == repr(other._checks)

    def __getitem__(self, name: str) -> Check:
        """The check of this name; of several slices, the worst."""
        groups = self._groups()
        if name not in groups:
            raise KeyError(f"there is no check {name!r}; choose one of {', '.join(groups)}")
        return _worst(groups[name])

    def _groups(self) -> dict[str, list[Check]]:
        groups: dict[str, list[Check]] = {}
        for check in self:
            groups.setdefault(check.name, []).append(check)
        return groups

    def _messages(self) -> Iterator[tuple[str, str]]:
        """One message for each kind of check that fails, however many slices fail it."""
        for checks in self._groups().values():
            worst, places = _worst(checks), [check.where for check in checks if not check.ok]
            if len(places) > 1:
                prefix = f"in {len(places)} slices ({some(places)}); in {worst.where}, "
                yield prefix + worst.message, worst.category
            elif places:
                yield f"in {worst.where}, " * bool(worst.where) + worst.message, worst.category

    def _warn(self) -> None:
        for message, category in self._messages():
            warnings._warn(message, getattr(warnings, category))

    def _table(self) -> Table:
        rows = []
        for checks in self._groups().values():
            check = _worst(checks)
            verdict = "ok (not significant)" if abs(check.value) > check.limit else "ok"
            figures = (f"{check.value:.2g}", f"{check.limit:g}")
            rows.append((check.name, check.figure, *figures, verdict if check.ok else "FAILED"))
        return Table(
            "Diagnostics: " + ("all checks passed" if self.ok else "some checks failed"),
            ("check", "figure", "value", "limit", "verdict"),
            rows,
            [message for message, _ in self._messages()],
        )


def _worst(checks: list[Check]) -> Check:
    return max(checks, key=lambda check: (not check.ok, abs(check.value)))
