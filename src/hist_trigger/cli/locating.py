"""Find the files and the object that FILES:NAME means."""

from dataclasses import dataclass

from .. import _arguments
from ..events import formats
from ..events.files import blamed_on, open_file
from ..events.naming import find_named
from ..events.reading import LISTED
from ..events.sources import is_tree
from ..events.tables.hdf5 import open_hdf5

_TABLE = " table"


@dataclass(frozen=True)
class Named:
    """An object of one name in several files. A Parquet or text table has an empty name."""

    paths: list[str]
    name: str
    classname: str
    """The class in ROOT, or a description such as "Parquet table"."""

    @property
    def holds_events(self) -> bool:
        """Whether it is a tree or a table."""
        return is_tree(self.classname) or self.classname.endswith(_TABLE)


def _in_root_file(paths: list[str], name: str, kinds: tuple[str, ...], events: bool) -> Named:
    with open_file(paths[0]) as file, blamed_on(paths[0]):
        classes = file.classnames(cycle=False)
    trees = [key for key, kind in classes.items() if events and is_tree(kind)]
    usable = [key for key, kind in classes.items() if kind.startswith(kinds) or key in trees]
    if not name and len(trees or usable) == 1:
        name = (trees or usable)[0]
    key = name.partition(";")[0]
    if key not in usable:
        found = f"{name!r} is a {classes[key]}" if key in classes else f"there is no {name!r}"
        raise ValueError(
            f"in {paths[0]}, {found if name else 'no object is named'}; write FILE:NAME with one "
            f"of its {len(usable)} usable objects: {_arguments.nearest(name, usable, LISTED)}"
        )
    return Named(paths, name, classes[key])


def locate(sources: list[str], kinds: tuple[str, ...], events: bool) -> Named:
    """Find ``FILES:NAME``: an object whose class starts with one of ``kinds``, or ``events``.

    Without a name it is the file's only tree or table, or else its only usable object.
    """
    paths, name = find_named(sources)
    kind = formats.format_of(paths[0])
    if kind == formats.ROOT:
        return _in_root_file(paths, name, kinds, events)
    if not events:
        raise ValueError(
            f"{paths[0]} is a table ({kind}), and a {' or '.join(kinds)} is needed here; "
            "write FILE.root:NAME"
        )
    if kind == formats.HDF5:
        with open_hdf5(paths[0], name or None) as table:
            name = table.name
    return Named(paths, name, kind + _TABLE)
