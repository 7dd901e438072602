"""Find the files and the name that ``FILES:NAME`` means."""

import os
import re
from typing import Any

from . import formats
from .paths import find_files, local_path, matches, patterns_of

# A URL up to the end of its host and port. In a chain such as zip://a::b.zip, it is the last URL.
_SERVER = re.compile(r"(?:[^?]*::)?[\w+.-]+://(?:\[[^]]*]|(?!::)[^/?])*")
_LONE_COLON = re.compile(r"(?<!:):(?!:|//)")


def split_source(source: str) -> tuple[str, str]:
    """Split ``FILES:NAME``, where both parts may hold colons. Without a name, that part is empty.

    For local files, what is on the disk decides. Otherwise the name follows a suffix such as
    ``.root:``, or else the last colon that belongs to no port and no folder.
    """
    colons = [i for i, letter in enumerate(source) if letter == ":"]
    if local_path(source) is not None:
        start = source.index(":") + 1 if source.startswith(("file:/", "local:/")) else 1
        for end in (len(source), *(i for i in reversed(colons) if i >= start)):
            if (path := local_path(source[:end])) and not path.is_dir() and matches(path):
                return source[:end], source[end + 1 :]
    server = _SERVER.match(source)
    lone = [colon.start() for colon in _LONE_COLON.finditer(source, server.end() if server else 1)]
    after_file = [i for i in lone if formats.by_suffix(source[:i])]
    others = [i for i in lone if not formats.by_suffix(source[i:].partition("?")[0])]
    end = (after_file or others or [len(source)])[-1]
    return source[:end], source[end + 1 :]


def find_named(sources: Any) -> tuple[list[str], str]:
    """The files of some ``FILES:NAME``, and their one name. It is empty if none is given."""
    parts = [split_source(os.fsdecode(source)) for source in patterns_of(sources)]
    names = {name.strip("/") or "/" for _, name in parts if name}
    if len(names) > 1:
        raise ValueError(f"the sources name {' and '.join(sorted(names))}; use one name for all")
    paths, name = find_files([files for files, _ in parts]), names.pop() if names else ""
    if name and all(formats.format_of(path) in (formats.PARQUET, formats.TEXT) for path in paths):
        raise ValueError(f"{paths[0]} is a single table, which has no name; leave out ':{name}'")
    return paths, name
