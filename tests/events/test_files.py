"""Which files are read, what is said of those that cannot be, and how far axes may grow."""

import os
import re
import shutil
import socket
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot

import hist_trigger as ht
from hist_trigger.events import histograms
from hist_trigger.events.files import file_on_disk, find_files

H = hist.new.Reg(10, 0, 10, name="a").Double()


def write(path, values=(5,), kind="mktree"):
    Path(path).parent.mkdir(exist_ok=True)
    with Path(path).open("w+b") as sink, uproot.recreate(sink) as file:
        getattr(file, kind)("T", {"a": np.array(values)})
    return path


def fill(files, h=H, **options):
    return ht.fill(h, files, tree="T", columns=dict.fromkeys(h.axes.name, "a"), **options)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["serial", "threads"])
def executor(request):
    with ThreadPoolExecutor(2) as pool:
        yield pool if request.param == "threads" else None


@pytest.fixture
def server(monkeypatch):
    """The address of a server on the loopback interface, with one file that needs a query."""
    content = Path(write("served.root")).read_bytes()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path != "/t.root?key=a:b":
                self.send_error(404)
                return
            asked = re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            part = content[int(asked[1]) : int(asked[2]) + 1] if asked else content
            self.send_response(206 if asked else 200)
            self.send_header("Content-Length", str(len(part)))
            self.end_headers()
            self.wfile.write(part if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *args):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{httpd.server_port}"
        httpd.shutdown()


def test_every_spelling_of_a_file_is_read_once(tmp_path):
    path = write(tmp_path / "a b" / "t.root")
    Path("soft.root").symlink_to(path)
    Path("folder").symlink_to(path.parent)
    os.link(path, "hard.root")
    spellings = [path, "a b/t.root", "a b/../a b/t*.root", "**/*.root", "folder/t.root"]
    spellings += [path.as_uri(), f"file://{path}", f"file://localhost{path}", f"file:{path}"]
    spellings += [f"simplecache::file://{path}", f"file://{tmp_path}/*.root"]
    assert fill(spellings).sum() == 1
    with pytest.warns(ht.TriggerWarning, match="identical copy"):
        assert fill([*spellings, shutil.copy(path, "copy.root")]).sum() == 2


def test_urls_reach_uproot_unchanged_and_once():
    urls = ["root://127.0.0.1:1094//a/t.root", *(f"https://127.0.0.1/get?id=[{i}]" for i in "12")]
    assert find_files([*urls, urls[0], "simplecache::" + urls[1]]) == urls
    assert file_on_disk("zip://t.root::" + urls[1]) is None


@pytest.mark.parametrize("kind", ["mktree", "mkrntuple"])
@pytest.mark.parametrize(
    "name", ["a::b.root", "t[1].root", "t.root:T", "a?b#c%20.root", "é *.root"]
)
def test_odd_file_names(name, kind):
    write("t1.root", [1, 1])
    assert fill(write(name, kind=kind)) == H.copy().fill(5)


@pytest.mark.parametrize("folder", ["run[1]", "ns::run", "*"])
def test_an_existing_folder_is_no_pattern(folder, tmp_path, monkeypatch):
    write("run1/t.root", [1, 1])
    write(f"{folder}/t.root")
    monkeypatch.chdir(folder)
    monkeypatch.setenv("HOME", str(tmp_path / folder))
    for files in ("t.root", "t*.root", "~/t*.root", "**", tmp_path / folder / "[st].root"):
        assert fill(files) == H.copy().fill(5)


def test_brackets_still_make_a_pattern():
    for run in "123":
        write(f"run{run}/t.root")
    assert fill("run[12]/t.root").sum() == 2
    assert fill("**").sum() == 3


def test_a_file_in_an_archive(tmp_path):
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.write(write("t.root"))
    url = f"zip://t.root::file://{tmp_path}/all.zip"
    assert fill(url).sum() == 1
    assert file_on_disk(url) == file_on_disk("zip://t.root::all.zip") == tmp_path / "all.zip"


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # uproot leaves its connections open
def test_a_url_with_a_port_and_a_query(server):
    assert fill([f"{server}/t.root?key=a:b"] * 2) == H.copy().fill(5)
    with pytest.raises(FileNotFoundError, match=r"there is no file http.*key=c"):
        fill(f"{server}/t.root?key=c")


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_server_that_is_down_is_not_a_damaged_file():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(OSError, match="check the address and the server"):
            fill(f"http://127.0.0.1:{closed.getsockname()[1]}/t.root")


def test_a_missing_file_is_called_missing(tmp_path, executor):
    Path("link.root").symlink_to("gone.root")
    for name in ("l*.root", "link.root", (tmp_path / "gone.root").as_uri(), "memory://gone.root"):
        with pytest.raises(FileNotFoundError, match="no file"):
            fill(name, executor=executor)
    with pytest.raises(IsADirectoryError, match=r"is a folder.*\*\.root"):
        fill(tmp_path, executor=executor)


def test_a_tree_without_branches_is_skipped(executor):
    bare = Path(__file__).with_name("no-branches.root")  # from ROOT, as uproot writes no such tree
    with pytest.warns(ht.TriggerWarning, match=r"empty in 1 of the files.*no-branches\.root"):
        assert fill([bare, write("t.root")], executor=executor).sum() == 1


def test_an_empty_tree_needs_none_of_the_branches(executor):
    with uproot.recreate("none.root") as file:
        file.mktree("T", {"other": float})
    with pytest.warns(ht.TriggerWarning, match=r"empty in 1 of the files.*none\.root"):
        assert fill(["none.root", write("t.root")], executor=executor).sum() == 1
    with pytest.raises(ValueError, match=r"empty in .*none\.root"):
        fill("none.root", executor=executor)


GROWING = {
    "integer": hist.axis.Integer(0, 1, growth=True, name="a"),
    "regular": hist.axis.Regular(1, 0, 1, growth=True, name="a"),
    "category": hist.axis.IntCategory([0], growth=True, name="a"),
}


@pytest.mark.parametrize("kind", ["integer", "regular"])
@pytest.mark.parametrize("far", [2e9, -1e9, 1e300])
def test_one_far_value_cannot_take_all_memory(kind, far):
    with pytest.raises(ValueError, match=r"growing axis 'a'.*limit is 100,000,000; check"):
        fill(write("t.root", [0, far]), hist.Hist(GROWING[kind]))


def test_a_variable_axis_reaches_a_far_value_with_one_bin():
    h = hist.Hist(hist.axis.Variable([0, 1], growth=True, name="a"))
    assert fill(write("t.root", [0.5, 2e9]), h).values().tolist() == [1, 1]


@pytest.mark.parametrize("kind", [hist.axis.IntCategory, hist.axis.StrCategory])
def test_the_limit_of_labels(kind):
    with pytest.raises(ValueError, match="100,001 labels, and the limit is 100,000"):
        fill(write("t.root", range(100_001)), hist.Hist(kind([], growth=True, name="a")))


@pytest.mark.parametrize("kind", GROWING)
def test_the_limit_is_exact_and_holds_over_files(kind, executor, monkeypatch):
    monkeypatch.setattr(histograms, "MOST_CELLS", 20 * 12)
    h = hist.Hist(GROWING[kind], hist.axis.Regular(10, 0, 10, name="b"))
    extra = h.axes[0].extent - h.axes[0].size
    paths = [write("low.root", range(-5, 5)), write("high.root", range(5, 15 - extra))]
    assert fill(paths, h, executor=executor).axes.extent == (20, 12)
    with pytest.raises(ValueError, match="21 x 12 cells"):
        fill([*paths, write("more.root", [15 - extra])], h, executor=executor)


def test_a_histogram_that_does_not_grow_has_no_limit(monkeypatch):
    monkeypatch.setattr(histograms, "MOST_CELLS", 5)
    h = hist.Hist(hist.axis.Integer(0, 10, growth=True, name="a"))
    assert fill(write("t.root"), h).sum() == 1
