"""Text tables as people save them, against the arrays that they were written from."""

import bz2
import csv
import gzip
import io
import lzma
import sys
from pathlib import Path

import hist
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from truth import caught

import hist_trigger as ht
from hist_trigger.events.text import lines as text_lines
from hist_trigger.events.text import outline, regular
from hist_trigger.events.text.table import open_text

N = 400
rng = np.random.default_rng(0)
X, Y = rng.uniform(0, 3000, N).round(2), rng.normal(0, 30, N).round(3)
RUN, PASSED = rng.integers(1, 2_000_000, N), rng.random(N) < 0.5
FRAME = pd.DataFrame({"x": X, "y": Y, "run": RUN, "passed": PASSED})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
NAMES, *ROWS = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
GROUPED = "x;y;run;passed\n" + "".join(f"{x:,};{y};{r:,};{p}\n" for x, y, r, p in FRAME.values)
H = hist.new.Reg(30, 0, 3000, name="x").Double()


@pytest.fixture(autouse=True)
def _in_a_new_folder_with_short_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(text_lines, "BLOCK", 1001)


def write(content, name="t.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def read(path, *names, **options):
    """The columns as a function of the chunk sees them."""
    found = {name: [] for name in names}

    def keep(chunk):
        for name in names:
            found[name] += chunk[name].tolist()
        return [np.zeros(len(chunk))]

    ht.fill(H, path, columns=keep, **options)
    return list(found.values())


def assert_is_the_frame(path):
    assert read(path, *FRAME) == [FRAME[name].tolist() for name in FRAME]


def lines(*parts):
    return "\n".join(parts) + "\n"


def savetxt(**options):
    text = io.StringIO()
    np.savetxt(text, FRAME.to_numpy(float), **options)
    return text.getvalue()


SAVED = {
    "clean": CLEAN,
    "no last line feed": CLEAN.rstrip(),
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    **{
        f"{encoding} {'with' if mark else 'without'} a mark": (mark + CLEAN).encode(encoding)
        for encoding in ("utf-8", "utf-16-le", "utf-16-be")
        for mark in ("", "\ufeff")
    },
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "a code page": ("Zähler µ\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": FRAME.to_csv(index=False, decimal=","),
    "sep=": "sep=;\n" + GERMAN,
    "an odd sep=": "sep=:\n" + CLEAN.replace(",", ":"),
    "bars": CLEAN.replace(",", " | "),
    "padded with tabs": CLEAN.replace(",", ",\t"),
    "padded": CLEAN.replace(",", " , "),
    "aligned": FRAME.to_string(index=False),
    "aligned with an index": FRAME.to_string(),
    "titles": "Trigger study, May\nThreshold,100\nRun 5;;;\n\n,,,\n" + CLEAN,
    "a title as wide as the table": "one,two,three,four\n" + CLEAN,
    "a title with the names in it": "x y run\nThreshold 100 GeV\n" + CLEAN,
    "a padded title": "Schwelle;100;;\n;;;\n" + GERMAN,
    "many comments": '# setting = 1, "2\n' * 1000 + CLEAN,
    "comments among the rows": lines(NAMES, "# a, b, c, d", *ROWS[:350], "// fill", *ROWS[350:]),
    "savetxt": savetxt(header="Written today\nx y run passed"),
    "savetxt with commas": savetxt(header="x,y,run,passed", delimiter=","),
    "savetxt with commas below spaces": savetxt(header="x y run passed", delimiter=","),
    "savetxt with units": savetxt(header="x y run passed\nGeV GeV - -"),
    "Fortran": savetxt(header="x y run passed").replace("e+", "D+").replace("e-", "D-"),
    "blank lines": CLEAN.replace("\n", "\n \n\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators on the rows": lines(NAMES, *(row + "," for row in ROWS)),
    "a pandas index": FRAME.to_csv(),
    "R's row names": FRAME.rename(index=str).to_csv(
        index_label=False, sep=" ", quoting=csv.QUOTE_NONNUMERIC
    ),
    "all in quotes": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "notes in quotes": FRAME.assign(note='a, "b"\nand c').to_csv(index=False),
    "inches": lines(NAMES + ",tube", *(row + ',8" PMT' for row in ROWS)),
    "other names": lines(" X ,Y\u00a0, Run,PASSED", *ROWS),
    "upper case": CLEAN.upper(),
    "1 and 0": CLEAN.replace("True", "1").replace("False", "0"),
    "True and 0": CLEAN.replace("False", "0"),
    "yes and no": CLEAN.replace("True", "Yes").replace("False", "no"),
    "Unicode minus": CLEAN.replace("-", "\u2212"),
    "thousands": GROUPED,
    "thousands in quotes": '"' + GROUPED.replace(";", '","').replace("\n", '"\n"')[:-1],
    "German thousands": GROUPED.translate(str.maketrans(",.", ".,")),
    "French thousands": GROUPED.translate(str.maketrans(",.", "\u202f,")),
    "Swiss thousands": GROUPED.replace(",", "'"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_as_it_is_saved(how):
    assert_is_the_frame(write(SAVED[how]))


@pytest.mark.parametrize("name", ["t.tsv", "t.TXT", "t.dat", "t.csv.gz"])
def test_suffixes_and_no_need_for_the_extra(name, monkeypatch):
    for module in ("pyarrow", "h5py", "pandas"):
        monkeypatch.setitem(sys.modules, module, None)
    path = write(gzip.compress(CLEAN.encode(), mtime=0) if name.endswith("gz") else CLEAN, name)
    filled = ht.fill(H, path, columns={"x": "X + y"}, cut="passed && run % 2", step=77)
    assert filled == H.copy().fill((X + Y)[PASSED & (RUN % 2 == 1)])


def with_line(line, place, text=CLEAN):
    """The table with one more line, whose number is ``place + 2``."""
    names, *rows = text.splitlines()
    return write(lines(names, *rows[:place], line, *rows[place:]))


PLACES = [0, 1, 350, N]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("line", "what"),
    [
        (",,,", "empty cells"),
        (NAMES, "repeated"),
        (NAMES.upper(), "repeated"),
        ("\ufeff" + NAMES, "repeated"),
        ("Total,1.5,3,57", "totals"),
        ("[GeV],GeV,,-", "units"),
        ("The beam was lost", "text among"),
        ("Exported by the logbook,,,", "text among"),
        ("#1.5,2.5,3,True", "commented out"),
    ],
)
def test_lines_without_an_event_are_counted(line, what, place):
    with pytest.warns(ht.TriggerWarning, match=rf"left out 1 .*{what}.* line {place + 2} of"):
        assert_is_the_frame(with_line(line, place))


def test_the_count_covers_all_files_once():
    paths = [write(CLEAN + ",,,\n" * count, f"{count}.csv") for count in (2, 3)]
    with pytest.warns(ht.TriggerWarning, match=r"left out 5 row\(s\) of empty"):
        assert ht.fill(H, paths, columns={"x": "x"}, step=50).sum() == 2 * N


def test_rows_above_the_names_are_counted():
    with pytest.warns(ht.TriggerWarning, match="left out 1 .*above the column names"):
        assert_is_the_frame(write(lines(ROWS[0], NAMES, *ROWS)))


def test_a_row_of_sums_without_a_label():
    with pytest.warns(ht.TriggerWarning, match=f"totals, such as line {N + 2}"):
        assert_is_the_frame(with_line(f"{X.sum():.1f},{Y.sum():.3f},,{PASSED.sum()}", N))
    assert read(with_line("1e6,1,1,True", N), "x") == [[*X, 1e6]]


def test_a_total_among_labels_and_a_label_called_total():
    rows = [f"B,{x}" for x in X]
    with pytest.warns(ht.TriggerWarning, match="totals"):
        assert read(write(lines("era,x", *rows, "Mean:,7")), "x") == [X.tolist()]
    assert read(write(lines("kind,x", *rows, *["total,7"] * 50)), "x") == [[*X, *[7] * 50]]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        (CLEAN, "oops,1,1,True", "column 'x' of .* the text 'oops' on line {}, .*write NA"),
        ("x,passed\n" + "1,1\n" * N, "1,(2)", "'.2.' on line {}"),
        (CLEAN, "12 GeV,1,1,True", "'12 GeV' on line {}"),
        (CLEAN, "1,1,1,maybe", "column 'passed' of .*'maybe' on line {}"),
        (CLEAN, "1,1,1,2", "the number '2' on line {}"),
        (CLEAN, "1,5,2,3,True", "line {} of .* 5 cell.* names 4 .*'1,5,2,3,True'; put quotes"),
        (CLEAN, "1.5,2", "line {} of .* 2 cell.*complete or delete"),
        (CLEAN, '"1,5",2,3,True', "'1,5' on line {}.* different decimal marks"),
        (CLEAN, '1,2,3,"True', "line {} of .* opens a quote"),
        (CLEAN, "1,2\0\0,3,True", "line {} of .* zero bytes"),
        (GERMAN, "1.234;2;3;True", r"'1.234' on line {}, which may mean .* or 1234; save"),
        (GERMAN, "1.5;2;3;True", "'1.5' on line {}.* different decimal marks"),
    ],
    ids=lambda value: value[:14],
)
def test_an_ambiguous_line_is_named_wherever_it_is(text, line, message, place):
    for step in (None, 150):
        with pytest.raises(ValueError, match=message.format(place + 2)):
            ht.fill(H, with_line(line, place, text), columns={"x": "x"}, cut="passed", step=step)


def test_a_stray_quote_cannot_swallow_rows():
    with pytest.raises(ValueError, match=r"line 2 of .* opens a quote"):
        read(write(lines("x,note", '1,"a', "2,b", '3,c"')), "x")


def test_a_fault_in_another_column_does_no_harm():
    assert read(with_line("1,oops,1,True", N), "x") == [[*X, 1]]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x;y\n1,234;2\n", [1.234]),
        ("x;y\n1.234;0.125\n", [1.234]),
        ("x;y\n1.234;1.000,5\n", [1234]),
        ("x\ty\n1.234\t2\n", [1.234]),
        ('x,y\n"1,234",2.5\n', [1234]),
        ("x\n1,5\n2\n", [1.5, 2]),
        ("x;y\n1.234;2\n", None),
        ("x;y\n1.234;2,5\n", None),
        ("x;y\n1,234;2.5\n", None),
        ("x\ty\n1,234\t2\n", None),
        ('x,y\n"1,234",2\n', None),
    ],
)
def test_three_digits_after_a_mark(text, values):
    if values:
        assert read(write(text), "x") == [values]
    else:
        with pytest.raises(ValueError, match=r"'1.234' on line 2, which may mean"):
            read(write(text), "x")


def test_the_last_row_can_settle_the_decimal_mark():
    assert read(write(lines("x;y", *["1.234;1"] * N, "0.5;1")), "x", step=7) == [
        [1.234] * N + [0.5]
    ]


@pytest.mark.parametrize("cell", ["", " ", "NA", "n/a", "NaN", "null", "-", "#N/A", "#DIV/0!"])
def test_missing_values_are_counted_or_cut(cell):
    path = with_line(f"{cell},1,1,True", 350)
    with pytest.warns(ht.TriggerWarning, match=f"dropped 1 entries .* of {N + 1} events"):
        assert ht.fill(H, path, columns={"x": "x"}) == H.copy().fill(X)
    assert ht.fill(H, path, columns={"x": "x"}, cut="!isnan(x)") == H.copy().fill(X)


def test_a_cut_on_an_empty_cell_is_counted():
    with pytest.warns(ht.TriggerWarning, match="dropped 1 entries"):
        filled = ht.fill(H, with_line("1,1,1,", 0), columns={"x": "x"}, cut="~passed")
    assert filled == H.copy().fill(X[~PASSED])


def test_long_whole_numbers_stay_exact():
    words, signed = [2**64 - 1, None, 2**53 + 1], [-(2**63), 2**63 - 1, 1]
    rows = [f"{word or ''},{other}" for word, other in zip(words, signed, strict=True)]
    assert read(write(lines("word,signed", *rows)), "word", "signed") == [words, signed]


@pytest.mark.parametrize("step", [None, 1])
def test_labels_may_look_like_numbers(step):
    path = write(lines("era,x", "2016,1", "2016,2", "2016APV,3", "007,4"))
    h = hist.Hist(hist.axis.StrCategory([], growth=True, name="x"))
    assert list(ht.fill(h, path, columns={"x": "era"}, step=step).axes[0]) == [
        "007",
        "2016",
        "2016APV",
    ]
    assert ht.fill(H, path, columns={"x": "x"}, cut="era == '2016'", step=step).sum() == 2


def test_labels_in_a_code_page():
    path = write("Größe;Gerät\n1;Zähler\n".encode("cp1252"))
    assert read(path, "größe") == [[1]]
    with pytest.warns(ht.TriggerWarning, match="is not UTF-8"):
        assert read(path, "Gerät") == [["Zähler"]]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("L1 pt   offline pt\n  1   2\n", "l1 PT"),
        ("pt [GeV] eta\n1 2\n", "pt [GeV]"),
        ('"L1\npt",eta\n1,2\n', "L1 pt"),
        ("#,pt\n5,1\n", "pt"),
        ("pt,PT\n1,2\n", "pt"),
        ("pt,100\n1,2\n", "pt"),
        ("A title\npt\n1\n", "pt"),
        ("pt,PI\n1,2\n", "pt * floor(pi) / 3"),
    ],
)
def test_names(text, name):
    h = hist.new.Reg(3, 0, 3, name="x").Double()
    assert ht.fill(h, write(text), columns={"x": name}) == h.copy().fill(1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("pt,PT\n1,2\n", r"ambiguous .*'pt' \(column 1\) and 'PT' \(column 2\); write it exactly"),
        ("Pt,Pt\n1,2\n", "ambiguous .*; rename one"),
        ("l1_pt,eta\n1,2\n", "has no column 'Pt'; the nearest: 'l1_pt'"),
        ("Pt,eta\nfurlongs,cubits\n1,2\n", "Line 1 has this name, but line 2 was taken"),
        ("1,2\n3,4\n", "no line of column names"),
        ("Pt,eta\n1,5,2,5\n3,5,4,5\n", "line 2 .* 4 cell.*decimal commas"),
        ("Pt,eta,phi\n1,2\n3,4\n", "line 2 .* 2 cell"),
        ("i,Pt\n0,1,5\n1,2,5\n2,3,5\n", "line 2 .* 3 cell"),
        ("i Pt\n0 1 5\n1 2 5\n2 3 5\n", "line 2 .* 3 cell"),
        ("Pt,eta\n1,2\n3\n", "line 3 .* 1 cell"),
        ("Pt,eta\n1,2\nPt,eta,phi\n3,4,5\n6,7,8\n", "line 3 .* another way than line 1"),
        ("Pt,eta\n1,2\nPt;eta\n3,5;4,5\n6;7\n", "line 3 .* another way than line 1"),
        ("# Pt eta\n1 2\n# eta Pt\n3 4\n", "line 3 .* another way than line 1"),
        ("Pt,eta\n", "the table is empty"),
        ("\n\n", "the table is empty"),
        (b"", "0 bytes"),
        (b"PK\x03\x04 and so on", "spreadsheet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-50], "truncated"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_what_is_refused(content, message):
    with pytest.raises((ValueError, OSError), match=message):
        ht.fill(H, write(content), columns={"x": "Pt"})


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    rows=st.lists(
        st.tuples(
            st.none() | st.floats(allow_nan=False),
            st.integers(-(2**63), 2**63 - 1),
            st.booleans(),
            st.text('ab ,;|#"é', max_size=6).map("x{}x".format),
        ),
        min_size=1,
        max_size=9,
    ),
    order=st.permutations(range(4)),
    marks=st.sampled_from([",.", ";,", "\t.", "|.", " ."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "A title\n\n", "# a, b; c\n"]),
    sizes=st.tuples(st.integers(8, 200), st.integers(1, 9)),
)
def test_what_the_csv_module_writes_is_read_back(
    monkeypatch, rows, order, marks, encoding, ending, title, sizes
):
    monkeypatch.setattr(text_lines, "BLOCK", sizes[0])
    names, text = ("real", "whole", "flag", "label"), io.StringIO()
    spelt = [("NA" if x is None else repr(x).replace(".", marks[1]), *rest) for x, *rest in rows]
    writer = csv.writer(text, delimiter=marks[0], lineterminator="\n")
    writer.writerows([row[i] for i in order] for row in [names, *spelt])
    path = write((title + text.getvalue()).replace("\n", ending).encode(encoding))
    assert read(path, *names, step=sizes[1]) == list(map(list, zip(*rows, strict=True)))


ODD_CELLS = [
    *["", "NA", "#N/A", "nan", "nan(1)", "-inf", "0x10", "+5", " 7 ", "1e3", "1d3", "1.234", "0.5"],
    *['"1,234"', '"1,5"', "1,5", '"4"', '"4', ' "B"', '"a\nb"', "True", "Total", "All", "# 1", "x"],
    *["9223372036854775807", "18446744073709551615", "-3", "1_0", "1.", "-", "\n", "é", "GeV"],
]


def outcome(path):
    """Each column or its refusal, with all warnings."""
    found = []
    for name in ("x", "n", "era", "flag"):
        with caught() as warned:
            try:
                found.append(repr(read(path, name)))
            except ValueError as error:
                found.append(str(error))
        found += [str(warning.message) for warning in warned]
    return found


@settings(
    max_examples=40,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    order=st.permutations(range(4)),
    separator=st.sampled_from(",;\t"),
    kept_bytes=st.sampled_from([0, 10**6]),
    changes=st.lists(
        st.tuples(st.integers(1, 24), st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=4
    ),
)
def test_pyarrow_changes_no_result_and_no_message(order, separator, kept_bytes, changes):
    rows = [["x", "n", "era", "flag"]]
    rows += [[f"{i / 8 + 10}", f"{i}", "BC"[i % 2], f"{i % 3 == 0}"] for i in range(24)]
    for row, column, cell in changes:
        rows[row][column] = cell
    path = write(lines(*(separator.join(row[i] for i in order) for row in rows)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_lines, "BLOCK", 100)
        patch.setattr(outline, "KEPT_BYTES", kept_bytes)
        quick = outcome(path)
        patch.setattr(regular, "find_spec", lambda name: None)
        assert quick == outcome(path)


def test_pyarrow_reads_all_but_the_first_block_of_a_clean_table():
    with open_text(write(CLEAN), None) as table:
        assert table.outline.regular_blocks == set(range(1, len(table.outline.blocks))) != set()


def test_a_no_break_space_in_a_label_is_a_space():
    assert read(write("x,era\n1,Run C\n2,Run\u00a0C\n"), "x", cut='era == "Run C"') == [[1, 2]]
