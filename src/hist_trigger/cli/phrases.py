"""Reword the library's messages for the command, so that they name flags."""

import re

_FLAGS = "online|offline|spectrum|plateau|linearize|online_efficiency|floor|range|fixed|cut|weight"
_QUOTED = re.compile(r"((?<![\w(])'[^']*')")  # the user's own words, which stay as they are

# Each pair is a pattern and what takes its place, in this order.
_REWORDINGS = (
    (r", or leave plateau=None", ", or leave out --plateau"),
    (r", or give start=|; give start=", ""),
    (r'fixed=\{"(\w+)":\}', r"--fixed \1=VALUE"),
    (r"use fit\(\.\.\.\)\.point\(\)", "quote the fit's points"),
    (r" and use fit\.point\(level, absolute=True\)", " with --model"),
    (r"with total=True", "with its total error"),
    (r" of eff\.systematics", ""),
    (r"Look at eff\.plot_steps\(\)", "Look at --report"),
    (r"Inspect eff\.normalized", "Look at --report"),
    (r"look at fit\.plot\(\)", "look at --plot"),
    (r", but only fit\.interval\([^)]*\)", ""),
    (r" \(see \.failed\)", " (--json and --report list them)"),
    (r'the model "(\w+)"', r"--model \1"),
    (r'fit "(\w+)" or "(\w+)" instead', r"use --model \1 or \2"),
    (r'fit "(\w+)" instead', r"use --model \1"),
    (r"give \(low, high\) with low < high", "give the lower end first"),
    (r"^fixed(?= names)", "--fixed"),
    (r"for a ROOT file use save", "for a ROOT file use --output"),
    (r"by Efficiency\.save; read other .*", "by --output; read other files with measure or count"),
    (r"match objects in a columns function", "match the objects in Python with ht.fill"),
    (r"try another model", "try another --model"),
    (r"(another (?:--model or )?|choose a |extend the )range\b", r"\1--range"),
    (r"(with Weight storage, |with )storage=hist\.storage\.Weight\(\), or ", ""),
    (
        r"the known spectrum( as a function or a histogram)?",
        "the known one as --spectrum FILE:NAME",
    ),
    (r"name one with tree= or as", "name one as"),
    (r"pass \(passed, total\) in this order", "give the passing events first, then --total"),
    (r"; reorder with \.project\(\)| with \.project\(\)", ""),
    (r"; check their \.valid masks", "; check that their ranges overlap"),
    (r"; (?:or )?use a function of the chunk|, or (?:pass|use) a function\b[^;.]*", ""),
    (rf"(?<![\w-])({_FLAGS})=True\b", r"--\1"),
    (rf"(?<![\w-])({_FLAGS})=[(\[]([^,()]+), ([^,()\]]+)[)\]]", r"--\1 \2 \3"),
    (r'(?<![\w-])spectrum="(\w+)"(?: or "(\w+)")', r"--spectrum \1 or \2"),
    (r'(?<![\w-])spectrum="(\w+)"', r"--spectrum \1"),
    (r'; use "exponential"', "; use --spectrum exponential"),
    (r'(?<![\w-])weight="(\S+)"', r"--weight '\1'"),
    (rf"(?<![\w./])(?:--)?({_FLAGS})=(?=[-\d])", r"--\1 "),
    (rf"(?<![\w./])(?:--)?({_FLAGS})=$", r"--\1 "),
    (rf"(?<![\w./-])({_FLAGS})=(?=[\s,;.])", r"--\1"),
    (r"(?:--)?online_efficiency", "--online-efficiency"),
)


def for_command(message: object) -> str:
    """The message on one line, with flags in place of Python's arguments."""
    line = re.sub(r"^fixed\['(\w+)']", r"--fixed \1", " ".join(str(message).split()))
    parts = _QUOTED.split(line)
    for pattern, words in _REWORDINGS:
        parts[::2] = [re.sub(pattern, words, part) for part in parts[::2]]
    return "".join(parts).strip()
