"""Results of every class as release 0.3.0 has pickled them, with the table that each gave.

``python tests/pickled.py FILE`` writes them, using the installed release. The file in
``tests/data`` was written so, and must never be written again.
"""

import lzma
import pickle
import sys

import hist
import numpy as np
from released import KINDS, SINCE_VERSION_2, SINCE_VERSION_3, weighted_counts
from scipy import special
from truth import caught

import hist_trigger as ht


def pixels():
    """Two ordinary scans, and one that rises within a step."""
    axes = hist.axis.Integer(0, 20, name="y"), hist.axis.Integer(0, 3, name="pixel")
    chances = special.ndtr((np.arange(20)[:, None] - 10.1) / [2, 3, 0.2])
    passed = np.random.default_rng(7).binomial(50, chances)
    return ht.count_efficiency(*(hist.Hist(*axes, data=k) for k in (passed, 0 * passed + 50)))


def results():
    kinds = KINDS | SINCE_VERSION_2 | SINCE_VERSION_3
    names = "paper linearized power auto soft-edge pooled template combined product weighted-counts"
    made = {name: kinds[name]() for name in names.split()}
    return made | {
        "fit": made["paper"].fit("erf"),
        "weak fit": made["paper"].fit("emg"),
        "chosen fit": weighted_counts().fit(),
        "smooth fit": made["auto"].fit("smooth"),
        "trend": made["pooled"].track("run"),
        "trend of pixels": pixels().track("pixel"),
        "comparison": made["auto"].compare(made["power"]),
        "fitted comparison": made["auto"].compare(made["power"], model="erf"),
        "corrected": made["auto"].correct(),
    }


def numbers(result):
    """The numeric columns of a result's table."""
    table = result.to_pandas().select_dtypes("number")
    return {name: column.to_numpy() for name, column in table.items()}


if __name__ == "__main__":
    with caught():
        made = results()
        pickles = {name: pickle.dumps(result) for name, result in made.items()}
        tables = {name: numbers(result) for name, result in made.items()}
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump((pickles, tables), file)
