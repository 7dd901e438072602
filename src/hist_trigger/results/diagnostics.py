"""The checks of an efficiency, and the warnings that they raise."""

from collections.abc import Iterable, Iterator

from .. import warnings
from .._text import Table, Tabulated, some
from ..estimators.outcome import Check


def _worst(checks: list[Check]) -> Check:
    return max(checks, key=lambda check: (not check.ok, abs(check.value)))


class Diagnostics(Tabulated):
    """The method's conditions, as ``Efficiency.diagnostics`` gives them.

    Iterate for each ``Check``, or index by name. With further axes there is a check for each
    slice, and a name gives the worst.

    Parameters
    ----------
    checks
        The checks of all slices.

    Examples
    --------
    >>> import hist_trigger as ht
    >>> eff = ht.toys.paper("gaussian").sample(100_000, seed=1).trigger_efficiency(100)
    >>> eff.diagnostics.ok, eff.diagnostics["flatness"].limit
    (True, 0.02)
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
        """Whether both have the same checks, where NaN equals NaN."""
        return isinstance(other, Diagnostics) and repr(self._checks) == repr(other._checks)

    def __getitem__(self, name: str) -> Check:
        """The check of this name; of several slices, the worst."""
        by_name = self._by_name()
        if name not in by_name:
            raise KeyError(f"there is no check {name!r}; choose one of {', '.join(by_name)}")
        return _worst(by_name[name])

    def _by_name(self) -> dict[str, list[Check]]:
        by_name: dict[str, list[Check]] = {}
        for check in self:
            by_name.setdefault(check.name, []).append(check)
        return by_name

    def _messages(self) -> Iterator[tuple[str, str]]:
        """A message and its class for each kind of check that fails, in however many slices."""
        for checks in self._by_name().values():
            places = [check.where for check in checks if not check.ok]
            if not places:
                continue
            worst = _worst(checks)
            message = worst.message
            if worst.where:
                message = f"in {worst.where}, " + message
            if len(places) > 1:
                listed = some(places, separator="; ")
                message = f"in {len(places)} slices ({listed}); " + message
            yield message, worst.category

    def _warn(self) -> None:
        for message, category in self._messages():
            warnings._warn(message, getattr(warnings, category))

    def _table(self) -> Table:
        rows = []
        for checks in self._by_name().values():
            check = _worst(checks)
            verdict = "ok (not significant)" if abs(check.value) > check.limit else "ok"
            rounded = float(f"{check.value:.2g}")
            is_count = float(check.value).is_integer()
            figures = (f"{check.value if is_count else rounded:g}", f"{check.limit:g}")
            rows.append((check.name, check.figure, *figures, verdict if check.ok else "FAILED"))
        return Table(
            "Diagnostics: " + ("all checks passed" if self.ok else "some checks failed"),
            ("check", "figure", "value", "limit", "verdict"),
            rows,
            [message for message, _ in self._messages()],
        )
