"""A progress bar for terminals and notebooks that stays out of logs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PATIENCE = 1.0  # seconds of work before an automatic bar appears


def _watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(
    total: int, unit: str, show: bool | None, fractions: bool = False
) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances the bar. ``show=None`` shows it if a person is watching."""
    if not (_watched() if show is None else show):
        yield lambda done: None
        return
    # The text bar works in notebooks too, where tqdm.auto warns unless ipywidgets is installed.
    from tqdm import tqdm

    delay = 0 if show else PATIENCE
    with tqdm(total=total, unit=f" {unit}", unit_scale=fractions, delay=delay) as bar:
        # Fractions may add up to a little more than the total, of which tqdm would warn.
        yield lambda done: bar.update(min(done, total - bar.n))
