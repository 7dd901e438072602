"""What workers have to tell the user.

A warning in another process is lost. So workers count what they meet, under the keys of this
module, and ``fill`` words the sum once.
"""

from collections import Counter

MISSING = "a missing value"
NAN = "a NaN value or a weight that is not finite"

WEIGHT_IN_CUT = (
    "the cut takes values other than 0 and 1, such as {}. TTree::Draw would use them as weights, "
    "but here a cut only selects; pass the factor as weight=, or write the cut as (...) != 0"
)
TREE_WEIGHT = (
    "the tree has a weight of its own ({}), which TTree::Draw would apply and this histogram "
    'lacks; to apply it, pass weight="Weight$", or multiply your weight by Weight$'
)
CODE_PAGE = (
    "{} is not UTF-8, and was read in the Western European code page of Windows; if that is "
    "wrong, save the file as UTF-8"
)
LEFT_OUT = "left out {{count}} {}, such as {{}}; delete such lines to be rid of this warning"
_SEPARATOR = "\0"


def note(counts: Counter[str], remark: str, example: str, count: int = 1) -> None:
    """Record a remark that drops no entry. Its text may quote the sum of the counts."""
    counts[remark + _SEPARATOR + example] += count


def messages(counts: Counter[str], events: int) -> list[str]:
    """One warning for the dropped entries, and one for each kind of remark."""
    keys = sorted(+counts)
    examples = dict(key.split(_SEPARATOR, 1) for key in reversed(keys) if _SEPARATOR in key)
    found = []
    for remark, example in sorted(examples.items()):
        count = sum(counts[key] for key in keys if key.startswith(remark + _SEPARATOR))
        found.append(remark.format(example, count=count))
    if dropped := {key: counts[key] for key in keys if _SEPARATOR not in key}:
        parts = " and ".join(f"{n} with {why}" for why, n in dropped.items())
        found.append(
            f"dropped {sum(dropped.values())} entries ({parts}) of {events} events read; "
            "exclude them with cut= if that is expected"
        )
    return found
