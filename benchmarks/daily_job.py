"""A daily job under --strict: python benchmarks/daily_job.py [TRIALS] (see docs/command.md)

Each job runs the command on a new table of the recipes' example, against a saved reference. The
study counts the healthy jobs that exit with 0, and those after a change of the gain that exit with
4. It also gives the pulls of the shift that the command shows.
"""

import contextlib
import io
import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from hist_trigger.cli import main

THRESHOLD = 100
GAIN = 1.03
TRIALS = 60
REFERENCES = 6  # the trials share so many, as one reference may be lucky
REFERENCE_EVENTS = (100_000, 10_000)
RUN_EVENTS = (2_000, 12_000)
GENERATED = 8  # events for each that is wanted, as one in seven fires
MEASURE = ["--threshold", str(THRESHOLD), "--online", "x", "--offline", "y"]


def write_events(path, events, seed, gain=1.0):
    rng = np.random.default_rng(seed)
    y = 40 + rng.exponential(30, GENERATED * events)
    x = gain * rng.normal(y, 12)
    pd.DataFrame({"x": x, "y": y})[x >= THRESHOLD].head(events).to_parquet(path)


def measure(path, *flags):
    """The exit status of the command, and its JSON."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        status = main(["measure", str(path), *MEASURE, "--json", *flags])
    return status, json.loads(printed.getvalue())


def save_references(folder, events):
    paths = []
    for number in range(REFERENCES):
        table = folder / "reference.parquet"
        write_events(table, events, seed=(0, events, number))
        paths.append(folder / f"reference{number}.root")
        measure(table, "--spectrum", "auto", "--output", str(paths[-1]))
    return paths


def study(folder, references, events, gain, trials):
    """One line on so many jobs."""
    statuses = Counter()
    failed_checks = Counter()
    pulls = []
    true_shift = THRESHOLD / gain - THRESHOLD
    for trial in range(trials):
        table = folder / "today.parquet"
        write_events(table, events, seed=(1, events, trial), gain=gain)
        reference = references[trial % len(references)]
        status, found = measure(table, "--reference", str(reference), "--strict")
        statuses[status] += 1
        checks = found["diagnostics"]["checks"]
        failed_checks.update(check["name"] for check in checks if not check["ok"])
        shift = found["reference"]["shift"]
        pulls.append((shift["value"] - true_shift) / shift["error"])
    return (
        f"{events:>7,} events, gain {gain:.2f}: exit 0 in {statuses[0]} and 4 in {statuses[4]} of "
        f"{trials}; pulls {np.mean(pulls):+.2f} ± {np.std(pulls):.2f}; "
        f"failed checks: {dict(failed_checks) or 'none'}"
    )


def run(trials):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for reference_events in REFERENCE_EVENTS:
            print(f"References of {reference_events:,} events")
            references = save_references(folder, reference_events)
            for events in RUN_EVENTS:
                for gain in (1.0, GAIN):
                    print(study(folder, references, events, gain, trials), flush=True)


if __name__ == "__main__":
    run(int(sys.argv[1]) if len(sys.argv) > 1 else TRIALS)
