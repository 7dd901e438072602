"""What ``save`` replaces, and what it keeps."""

import json
import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
import uproot
from truth import counts

import hist_trigger as ht

EFF = ht.count_efficiency(counts([1, 5, 9]), counts([10, 10, 10]))
RELEASED = sorted((Path(__file__).parents[1] / "data").glob("version1-*.root"))


def saved(path):
    ht.count_efficiency(counts([2, 2]), counts([4, 4])).save(path)


def with_object(key, value, start=saved):
    def make(path):
        start(path)
        with uproot.update(path) as file:
            file[key] = value

    return make


def events(path):
    with uproot.recreate(path) as file:
        file.mktree("T", {"a": np.arange(3)})


def rewritten(change):
    def make(path):
        saved(path)
        with uproot.open(path) as file:
            objects = {
                k: str(v) if isinstance(v, str) else v.to_hist() for k, v in file.items(cycle=False)
            }
        change(objects)
        with uproot.recreate(path) as file:
            file.update(objects)

    return make


def newer(objects):
    objects["hist_trigger"] = json.dumps(json.loads(objects["hist_trigger"]) | {"version": 99})


OWN = {"empty": Path.touch, "saved": saved, "copied key by key": rewritten(lambda objects: None)}
OWN |= {old.name: lambda path, old=old: shutil.copy(old, path) for old in RELEASED}
OTHERS = {
    "text": lambda path: path.write_text("all:\n"),
    "events": events,
    "truncated": lambda path: path.write_bytes(RELEASED[0].read_bytes()[:2000]),
    "a note added": with_object("note", "mine"),
    "a folder added": with_object("numbers0x/mine", counts([1])),
    "a second cycle": with_object("valid", counts([1, 1])),
    "added to a released file": with_object("h", counts([1]), OWN[RELEASED[0].name]),
    "edited": rewritten(lambda objects: objects.update(efficiency=objects["efficiency"] * 2)),
    "newer": rewritten(newer),
}


@pytest.mark.parametrize("kind", OWN)
def test_its_own_kind_is_replaced_and_hands_on_its_mode(kind, tmp_path):
    OWN[kind](path := tmp_path / "eff.root")
    path.chmod(0o640)
    EFF.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert ht.load(path) == EFF


@pytest.mark.parametrize("kind", OTHERS)
def test_any_other_file_is_kept(kind, tmp_path):
    OTHERS[kind](path := tmp_path / "eff.root")
    before = path.read_bytes()
    with pytest.warns(ht.TriggerWarning, match=r"is now .*eff\.kept1\.root") as found:
        EFF.save(path)
    assert found[0].filename == __file__
    assert (tmp_path / "eff.kept1.root").read_bytes() == before
    assert ht.load(path) == EFF


@pytest.mark.parametrize("name", ["eff.root", "Makefile", "é" * 125 + ".root"])
def test_a_kept_file_is_never_replaced_in_turn(name, tmp_path):
    for text in "abc":
        (tmp_path / name).write_text(text)
        with pytest.warns(ht.TriggerWarning):
            EFF.save(tmp_path / name)
    assert [path.read_text() for path in sorted(tmp_path.glob("*.kept*"))] == ["a", "b", "c"]


def test_a_link_goes_on_pointing_to_the_result(tmp_path):
    saved(tmp_path / "eff.root")
    (tmp_path / "latest.root").symlink_to("eff.root")
    EFF.save(tmp_path / "latest.root")
    assert (tmp_path / "latest.root").is_symlink()
    assert ht.load(tmp_path / "eff.root") == EFF


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with pytest.raises(OSError, match="a device or a pipe"):
        EFF.save(path)
    assert path.is_fifo()


@pytest.mark.parametrize("failing", ["eff.root", "."])
def test_a_failed_move_leaves_all_as_it_was(failing, tmp_path, monkeypatch):
    def replace(source, target):
        if source.name.startswith(failing):
            raise OSError("no space")
        source.rename(target)

    (path := tmp_path / "eff.root").write_text("mine")
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(OSError, match="no space"):
        EFF.save(path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"eff.root": "mine"}
