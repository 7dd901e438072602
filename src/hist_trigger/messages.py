"""What errors and warnings say: a cause and a remedy, worded for Python and for the command.

A message is a ``str``, so it goes into any exception, warning or table as it is. It also keeps its
parts, so that no code has to search its text.

>>> message = Message("the spectrum is steep", "use " + option("spectrum", "auto"))
>>> print(message)
the spectrum is steep; use spectrum="auto"
>>> print(for_command(ValueError(message)))
the spectrum is steep; use --spectrum auto

Join such text with ``+`` or ``join``. An f-string keeps only the wording for Python.
"""

from collections.abc import Iterable
from typing import Any, Self

SMALLEST_P = 1e-99  # a smaller p-value is printed as this upper limit, as it may underflow to zero


class Text(str):
    """A string in Python's wording, whose ``command`` attribute is its wording for the command."""

    command: str

    def __new__(cls, python: str, command: str) -> Self:
        text = super().__new__(cls, python)
        text.command = command
        return text

    def __add__(self, other: str) -> str:
        return join([self, other])

    def __radd__(self, other: str) -> str:
        return join([other, self])

    def __reduce__(self) -> tuple[Any, ...]:
        return Text, (str(self), self.command)


class Message(Text):
    """An error or warning text: the ``cause`` of a problem, and the ``remedy`` for the user."""

    cause: str
    remedy: str

    def __new__(cls, cause: str, remedy: str = "", separator: str = "; ") -> Self:
        whole = join([cause, remedy], separator)
        message = super().__new__(cls, whole, for_command(whole))
        message.cause = cause
        message.remedy = remedy
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_message, (str(self), vars(self))


def _restore_message(python: str, parts: dict[str, str]) -> Message:
    """Rebuild a Message from a pickle. Released pickles name this function."""
    message = str.__new__(Message, python)
    vars(message).update(parts)
    return message


def join(parts: Iterable[str], separator: str = "") -> str:
    """Join texts in both wordings, for Python and for the command. Empty ones are left out."""
    parts = list(parts)
    python = separator.join(filter(None, parts))
    command = separator.join(filter(None, map(for_command, parts)))
    return Text(python, command)


def option(name: str, value: object = None, *, quoted: bool = False) -> str:
    """An argument that is also a flag, such as ``plateau=(30, 50)`` and ``--plateau 30 50``.

    A ``quoted`` value is the user's own, and is shown as ``repr`` gives it.
    """
    flag = "--" + name.replace("_", "-")
    if quoted:
        return Text(f"{name}={value!r}", f"{flag} {value!r}")
    if value is None:
        return Text(f"{name}=", flag)
    if value is True:
        return Text(f"{name}=True", flag)
    if isinstance(value, str):
        return Text(f'{name}="{value}"', f"{flag} {value}")
    if isinstance(value, tuple | list):
        numbers = [_plain(number) for number in value]
        return Text(f"{name}=({', '.join(numbers)})", " ".join([flag, *numbers]))
    return Text(f"{name}={_plain(value)}", f"{flag} {_plain(value)}")


def _plain(value: object) -> str:
    """A value as a user would type it, with a float to six digits."""
    return f"{value:g}" if isinstance(value, float) else repr(value)


def python_only(words: str) -> str:
    """Mark advice that a user of the command cannot follow, so that the command omits it."""
    return Text(words, "")


def text_of(source: str | BaseException) -> str:
    """The text of an exception or a warning. Unlike ``str``, this keeps the command's wording."""
    if isinstance(source, str):
        return source
    if len(source.args) == 1 and isinstance(source.args[0], Text):
        return source.args[0]
    return str(source)


def for_command(source: str | BaseException) -> str:
    """What the command prints for a text, an exception or a warning."""
    text = text_of(source)
    return text.command if isinstance(text, Text) else text


def p_text(p_value: float, symbol: str = "p") -> str:
    """A p-value for a sentence or a legend, such as "p = 0.03"."""
    if p_value < SMALLEST_P:
        return f"{symbol} < {SMALLEST_P:g}"
    return f"{symbol} = {p_value:.2g}"


# Phrases that many remedies share.
AUTO_SPECTRUM = option("spectrum", "auto")
AUTO_EDGE = option("online_efficiency", "auto")
FLIP_SIGN = (
    "if the trigger fires below its threshold, as for negative pulses, flip the sign of the "
    "threshold and of both values"
)
BOTH_ROLES = option("online") + " and " + option("offline")
