"""Find the files and the object that FILES:NAME means."""

import re
from dataclasses import dataclass

from .. import _arguments
from ..events.files import blamed_on, open_file
from ..events.paths import find_files, local_path, matches
from ..events.sources import is_tree

# A URL up to the end of its host and port. In a chain such as zip://a::b.zip, it is the last URL.
_SERVER = re.compile(r"(?:[^?]*::)?[\w+.-]+://(?:\[[^]]*]|(?!::)[^/?])*")
_LONE_COLON = re.compile(r"(?<!:):(?!:|//)")
_ROOT_FILE = re.compile(r"\.root(?:\.\d+)?$")


@dataclass(frozen=True)
class Named:
    """An object of one name in several files."""

    paths: list[str]
    name: str
    classname: str


def split_source(source: str) -> tuple[str, str]:
    """Split ``FILES:NAME``, where both parts may hold colons. Without a name, that part is empty.

    For local files, what is on the disk decides. Otherwise the name follows ``.root:``, or else the
    last colon that belongs to no port and no folder.
    """
    colons = [i for i, letter in enumerate(source) if letter == ":"]
    if local_path(source) is not None:
        start = source.index(":") + 1 if source.startswith(("file:/", "local:/")) else 1
        for end in (len(source), *(i for i in reversed(colons) if i >= start)):
            if (path := local_path(source[:end])) and not path.is_dir() and matches(path):
                return source[:end], source[end + 1 :]
    server = _SERVER.match(source)
    lone = [colon.start() for colon in _LONE_COLON.finditer(source, server.end() if server else 1)]
    after_root = [i for i in lone if _ROOT_FILE.search(source[:i])]
    others = [i for i in lone if not _ROOT_FILE.search(source[i:].partition("?")[0])]
    end = (after_root or others or [len(source)])[-1]
    return source[:end], source[end + 1 :]


def locate(sources: list[str], kinds: tuple[str, ...]) -> Named:
    """Find ``FILES:NAME``, a tree or a histogram of one of the ``kinds``."""
    patterns, given = zip(*map(split_source, sources), strict=True)
    names = {name.strip("/") for name in given} - {""}
    if len(names) > 1:
        raise ValueError(f"the sources name {' and '.join(sorted(names))}; use one name for all")
    paths, name = find_files(patterns), names.pop() if names else ""
    with open_file(paths[0]) as file, blamed_on(paths[0]):
        classes = file.classnames(cycle=False)
    trees = "TH2" in kinds
    usable = [k for k, c in classes.items() if c.startswith(kinds) or (trees and is_tree(c))]
    key = name.partition(";")[0]
    if key not in usable:
        found = f"{name!r} is a {classes[key]}" if key in classes else f"there is no {name!r}"
        raise ValueError(
            f"in {paths[0]}, {found if name else 'no object is named'}; write FILE:NAME with one "
            f"of its {len(usable)} usable objects: {_arguments.nearest(name, usable, 40)}"
        )
    return Named(paths, name, classes[key])
