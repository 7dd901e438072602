"""Print each of the command's warnings once, on one line, and keep them for the report."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .flags import one_line

_is_muted = ContextVar("is_muted", default=False)


def show_once(printed: list[str], message: Warning | str, category: type[Warning], *_: Any) -> None:
    """Stand in for ``warnings.showwarning``. ``printed`` collects the lines that are shown."""
    line = f"{category.__name__}: {one_line(message)}"
    if line not in printed and not _is_muted.get():
        printed.append(line)
        print(line, file=sys.stderr)


@contextmanager
def muted() -> Iterator[None]:
    """Keep the command from showing the warnings of a step, in this thread only."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
