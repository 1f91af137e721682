"""A pack takes its name whole, whatever interrupts it or runs beside it, and loses no file of the user's."""

import io
import itertools
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import csaga
from csaga._io import drafts, folders

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and locks")
OLD, NEW = "1 1:1\n", "1 1:1\n-1 2:1\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[True, False], ids=["exchange", "two renames"])
def exchanges(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr(folders, "_has_exchanged", lambda *_: False)
    return request.param


def pack(text=NEW):
    csaga.pack_libsvm(io.StringIO(text), "p")


def n_rows():
    return csaga.load_packed("p")[0].shape[0]


@pytest.mark.parametrize("text", ['{"run": 1}\n{"run": 2}\n', "// csaga pack\n{}", "", '{"format": "mine"}', "[]"])
def test_a_folder_that_only_looks_like_a_pack_is_kept(text):
    os.mkdir("p")
    Path("p/pack.json").write_text(text), Path("p/data.npy").write_text("mine")
    with pytest.raises(ValueError, match="no part of a pack"):
        pack()
    assert Path("p/data.npy").read_text() == "mine" and os.listdir() == ["p"]


@pytest.mark.parametrize("name", ["y_indptr.npy", "y.npy/notes"])
def test_so_is_a_pack_with_the_users_file_under_a_packs_name(name):
    pack(OLD)
    os.remove("p/y.npy")
    (path := Path("p", name)).parent.mkdir(exist_ok=True)
    path.write_text("mine")
    with pytest.raises(ValueError, match="no part of a pack"):
        pack()
    assert path.read_text() == "mine"


SIGNALLED = """
import io, os, signal, sys, csaga
from csaga._io import folders
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
number, exchanges, text = int(sys.argv[1]), sys.argv[2] == "True", sys.argv[3]
if not exchanges:
    folders._has_exchanged = lambda *_: False
csaga.pack_libsvm(io.StringIO(text), "warm")

def signal_at(moment):
    def trace(frame, event, _):
        nonlocal moment
        if not frame.f_code.co_filename.endswith(("folders.py", "drafts.py")):
            return None
        if event == "line" and (moment := moment - 1) == 0:
            os.kill(os.getpid(), number)
        return trace
    sys.settrace(trace)
    try:
        csaga.pack_libsvm(io.StringIO(text), "p")
    finally:
        os._exit(7 if moment > 0 else 0)

for moment in range(1, 1000):
    csaga.pack_libsvm(io.StringIO("1 1:1"), "p")
    assert sorted(os.listdir()) == ["p", "warm"] or number == 2, (moment, os.listdir())
    if (child := os.fork()) == 0:
        signal_at(moment)
    if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7:
        break
    print(csaga.load_packed("p")[0].shape[0])
"""


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.mostly_slow
def test_a_signal_at_any_line_leaves_the_old_pack_or_the_new(name, exchanges):
    if name == "SIGKILL" and not exchanges:
        pytest.skip("nothing can defer it")
    arguments = [str(int(getattr(signal, name))), str(exchanges), NEW]
    done = subprocess.run([sys.executable, "-c", SIGNALLED, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert set(done.stdout.split()) == {"1", "2"} and len(done.stdout.split()) > 50


def test_the_next_run_removes_a_dead_draft_names_a_doubtful_one_and_leaves_a_live_one():
    dead, elsewhere = drafts.hidden_beside("p"), f".csaga-00000000-{'0' * 16}.tmp"
    os.mkdir(dead), os.mkdir(elsewhere)
    with drafts.draft_beside(os.path.abspath("q"), os.mkdir) as live:
        with pytest.warns(UserWarning, match=elsewhere) as caught:
            pack()
        assert len(caught) == 1 and set(os.listdir()) == {"p", elsewhere, os.path.basename(live)}


def test_runs_to_one_name_all_succeed(exchanges):
    with ThreadPoolExecutor(4) as pool, pytest.MonkeyPatch.context() as patch:
        patch.setattr(folders, "remove_abandoned", drafts.remove_abandoned if exchanges else lambda _: None)
        list(pool.map(pack, [OLD, NEW] * 20))
    assert n_rows() in (1, 2) and os.listdir() == ["p"]


@pytest.mark.parametrize("returns", [False, True], ids=["and not back", "and back"])
def test_another_run_may_take_the_old_pack_away_between_any_two_looks_at_it(exchanges, returns, monkeypatch):
    looks_left = -1

    def interrupted(look):
        def looking(*arguments, **keywords):
            nonlocal looks_left
            looks_left -= 1
            if looks_left != 0 or not os.path.lexists("p"):
                return look(*arguments, **keywords)
            os.rename("p", f"away{moment}")
            try:
                return look(*arguments, **keywords)
            finally:
                if returns:
                    shutil.copytree(f"away{moment}", "p")

        return looking

    for name in ("stat", "access", "listdir", "scandir"):
        monkeypatch.setattr(os, name, interrupted(getattr(os, name)))
    for moment in itertools.count(1):
        pack(OLD)
        looks_left = moment
        pack(NEW)
        was_interrupted, looks_left = looks_left <= 0, -1
        if not was_interrupted:
            break
        assert not os.path.exists("p") or n_rows() == 2
    assert moment > 10


def test_the_folder_is_synced_before_it_takes_its_name_and_its_parent_after(monkeypatch):
    synced = []
    monkeypatch.setattr(folders, "sync_folder", lambda name: synced.append((name, os.path.exists("p"))))
    pack()
    assert [exists for _, exists in synced] == [False, True] and synced[1][0] == os.getcwd()
