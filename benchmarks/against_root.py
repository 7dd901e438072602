"""Compare ``fill`` with ``TTree::Draw`` on a tree that ROOT writes.

    python benchmarks/against_root.py

It needs ROOT, which is no dependency of the package. The exit status is 1 if a case that should
agree does not, or if a difference that docs/files.md lists is none.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import hist
import numpy as np
import ROOT

import hist_trigger as ht

EVENTS = 500
RANDOM_CASES = 300
# No edge lies on a round number, so the last bit of a result cannot change its bin.
AXIS = hist.axis.Regular(20_000, -200.001234, 200.004321, name="v")

WRITER = """
void write_tree(const char* path, int events) {
  TFile file(path, "recreate");
  TTree tree("T", "T");
  TRandom3 random(1);
  double a, b; float eta, stored_bits, pt[9], fixed[3], grid[2][3];
  int n, bits, veto, nmu, match[9], first; bool ok; unsigned char tiny; unsigned count;
  ULong64_t word; struct { float x; int y; } point;
  std::vector<float> vec; std::string era; TAttLine line;
  tree.Branch("a", &a); tree.Branch("b", &b); tree.Branch("eta", &eta);
  tree.Branch("stored_bits", &stored_bits); tree.Branch("bits", &bits);
  tree.Branch("veto", &veto); tree.Branch("ok", &ok); tree.Branch("tiny", &tiny);
  tree.Branch("count", &count); tree.Branch("word", &word); tree.Branch("first", &first);
  tree.Branch("n", &n); tree.Branch("pt", pt, "pt[n]/F");
  tree.Branch("nmu", &nmu); tree.Branch("match", match, "match[nmu]/I");
  tree.Branch("fixed", fixed, "fixed[3]/F"); tree.Branch("grid", grid, "grid[2][3]/F");
  tree.Branch("point", &point, "x/F:y/I"); tree.Branch("vec", &vec); tree.Branch("era", &era);
  tree.Branch("line.", &line);
  tree.SetAlias("total", "a + b"); tree.SetAlias("twice", "2 * total");
  for (int event = 0; event < events; event++) {
    a = random.Uniform(0.1, 10); b = random.Gaus(0, 2); eta = 0.1 * random.Integer(30);
    stored_bits = bits = random.Integer(16); veto = random.Integer(2); ok = random.Integer(2);
    tiny = random.Integer(256); count = random.Integer(5); first = int(random.Integer(5)) - 1;
    word = (ULong64_t(random.Integer(4)) << 62) + random.Integer(8);
    n = random.Integer(5); nmu = random.Integer(3); vec.clear();
    for (int i = 0; i < n; i++) { pt[i] = random.Uniform(1, 60); vec.push_back(random.Gaus()); }
    for (int i = 0; i < nmu; i++) match[i] = int(random.Integer(5)) - 1;
    for (int i = 0; i < 3; i++) fixed[i] = random.Uniform(0, 9);
    for (int i = 0; i < 6; i++) grid[i / 3][i % 3] = random.Uniform(0, 9);
    point.x = random.Gaus(); point.y = random.Integer(9); era = ok ? "B" : "C";
    line.SetLineWidth(random.Integer(9));
    tree.Fill();
  }
  tree.Write();
}
"""

SAME_COLUMNS = """
    a + b * 2; a - b - 1; a / b / 2; bits / 4; count - 3; tiny + tiny; -tiny; ok + ok; a^2; a**2;
    -a^2; 2^-1 * a; pow(a, b); pow(bits, 2); bits % 3; 1e1 * a; .5 * a; 0x10 + a; TMath::Pi() * a;
    abs(b); fabs(b); sqrt(a); exp(b); log(a); log10(a); sin(a); cos(a); tan(b); tanh(b); sinh(b);
    cosh(b); atan(b); atan2(a, b); asin(a / 10); acos(a / 10); TMath::Abs(b); TMath::Hypot(a, b);
    TMath::Floor(b); TMath::Ceil(b); TMath::Power(a, 2); TMath::Max(a, b); min(a, b); !bits; !!bits;
    bits & 6; bits | 3; 1 << count; stored_bits & 4; (a > 5) + (b > 0); (a > 5) * b;
    pt; pt - a; pt * vec; pt[0]; pt[2]; vec[1]; Alt$(pt[1], -1); Alt$(pt[1], a);
    Sum$(pt); Sum$(pt > 30); Sum$(pt * (vec > 0)); Length$(pt); Sum$(a); Length$(a);
    fixed; fixed[1]; fixed * a; Sum$(fixed); Sum$(fixed * a); Sum$(fixed > a); Max$(fixed);
    Min$(fixed); Length$(fixed); grid; grid[1]; grid[1][2]; Sum$(grid); Max$(grid); Length$(grid);
    Sum$(grid[0]); point.x; point.y; y; line.fLineWidth; total; twice * 2
"""
SAME_CUTS = """
    a > 2 && b < 1 || ok; a > 2 || b < 1 && ok; !ok && !veto; !(a > 5); !veto == 1; eta > 2.4;
    eta == 2.4; eta <= 0.3; (bits & 4) != 0; (bits & 2^2) != 0; (a > 2) & (b < 1); (a > 8) | ok;
    (bits >> 1) == 3; word > 0; pt > 30; fixed > 4; grid > 4; pt > 30 && vec > 0 && ok; pt[0] > 30;
    Max$(pt) > 30; Sum$(pt > 30) >= 2; n > 1 && pt[1] > 20; era == "B"; era != "B"; total > 5
"""
SAME_PAIRS = [
    ("pt", "abs(vec) < 1"),
    ("fixed", "fixed > a"),
    ("grid", "grid > 3 && ok"),
    ("pt[first]", "first >= 0 && first < n"),
    ("Alt$(Max$(pt), 0)", ""),
    ("pt[n - 1]", "n > 0"),
    ("Max$(pt)", "n > 0"),
    ("Min$(pt)", "n > 0"),
]
DIFFERENT = {
    "a cut is no weight": ("a", "b * (a > 5)"),
    "Max$ of no objects": ("Max$(pt)", ""),
    "Min$ of no objects": ("Min$(pt)", ""),
    "a missing side of ||": ("a", "n == 0 || pt[0] > 30"),
    "a written negative index": ("pt[-1]", ""),
    "an index without a match": ("pt[match]", ""),
    "a condition as an index": ("pt[vec > 0]", ""),
    "lists of unequal length": ("pt + match", ""),
    "lists of unequal depth": ("grid * grid[0]", ""),
    "division by zero": ("a / veto", ""),
    "the root of a negative number": ("sqrt(b)", ""),
    "the logarithm of a negative number": ("log(b)", ""),
    "the arc sine beyond 1": ("asin(b)", ""),
    "% of a real number": ("a % 2", ""),
    "% of a negative number": ("(bits - 8) % 3", ""),
    "a chain of powers": ("a^0.5^2", ""),
    "<< beside +": ("1 << count + 1", ""),
    "a chain of comparisons": ("a", "2 < a < 5"),
    "& of a condition and a number": ("a", "ok & bits"),
    "& of a fraction": ("a & 2", ""),
    "the low bits of a wide word": ("a", "(word & 1) == 1"),
    ">> in a column": ("bits >> 1", ""),
    "a chain of shifts": ("1 << count << 1", ""),
    "% beside *": ("bits % 3 * 2", ""),
    "a whole number as a cut": ("a", "bits"),
    "a sum over indices without a match": ("Sum$(pt[match])", ""),
    "a sum with a missing value": ("Sum$(pt * vec[0])", ""),
    "an index after a list of indices": ("grid[match][0]", ""),
    "Alt$ to pad a list": ("Alt$(pt, 0) + fixed", ""),
    "a leaf list without a leaf": ("point", ""),
}


def random_expression(rng, depth):
    """Arithmetic and logic with brackets only here and there, which tests the precedence."""
    if not depth:
        return rng.choice(["a", "b", "eta", "bits", "ok", "count", "tiny", "pt", "2", "0.3"])
    left, right = (random_expression(rng, rng.integers(depth)) for _ in range(2))
    forms = ["{} + {}", "{} - {}", "{} * {}", "({} + {})", "({} > {})", "({} && {})", "({} || {})"]
    forms += ["abs({} - {})", "max({}, {})", "({} + {}) / a", "(!({}) + {})", "Sum$(vec * a) + {}"]
    return rng.choice(forms).format(left, right)


def drawn(tree, column, cut):
    """The histogram of ROOT's values, or None if it refuses."""
    rows = tree.Draw(column, cut, "goff")
    if rows < 0:
        return None
    values, weights = ([view[i] for i in range(rows)] for view in (tree.GetV1(), tree.GetW()))
    return hist.Hist(AXIS).fill(values, weight=weights).values(flow=True)


def filled(path, column, cut):
    try:
        h = ht.fill(hist.Hist(AXIS), path, tree="T", columns={"v": column}, cut=cut)
    except ValueError:
        return None
    return h.values(flow=True)


def main(path):
    ROOT.gErrorIgnoreLevel = ROOT.kFatal  # some of the known differences make it complain
    ROOT.gInterpreter.Declare(WRITER)
    ROOT.write_tree(path, EVENTS)
    file = ROOT.TFile(path)
    tree = file.Get("T")

    def agree(column, cut):
        theirs, ours = drawn(tree, column, cut), filled(path, column, cut)
        return theirs is not None and ours is not None and np.array_equal(theirs, ours)

    rng = np.random.default_rng(1)
    written = [(column.strip(), "") for column in SAME_COLUMNS.split(";")]
    written += [("a", cut.strip()) for cut in SAME_CUTS.split(";")] + SAME_PAIRS
    generated = [(str(random_expression(rng, 4)), "") for _ in range(RANDOM_CASES)]
    surprises = 0
    for title, cases in (("written", written), ("generated", generated)):
        wrong = [case for case in cases if not agree(*case)]
        print(f"{len(cases) - len(wrong)} of {len(cases)} {title} cases agree", *wrong, sep="\n  ")
        surprises += len(wrong)
    stale = [name for name, case in DIFFERENT.items() if agree(*case)]
    print(
        f"{len(DIFFERENT) - len(stale)} of {len(DIFFERENT)} known differences", *stale, sep="\n  "
    )
    print(f"ROOT {ROOT.__version__}, {EVENTS} events")
    return surprises + len(stale)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ht.TriggerWarning)
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(main(str(Path(folder) / "tree.root")) > 0)
