"""Saving changes a file as writing to it would, but whole or not at all."""

import io
import json
import os
import signal
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import csaga
from csaga._io.files import replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and signals")
as_root = pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() != 0, reason="needs to change users")
MODEL = csaga.SAGAClassifier().fit([[-1], [1]], ["no", "yes"])


@pytest.fixture
def shared_file():
    with tempfile.TemporaryDirectory() as folder:  # pytest's own is closed to other users
        os.chmod(folder, 0o777)
        with open(path := os.path.join(folder, "model"), "w") as file:
            file.write("old" * 10_000)
        yield path
        assert os.listdir(folder) == ["model"]


def save_as(user, path):
    os.seteuid(user)
    try:
        csaga.save_model(MODEL, path)
    finally:
        os.seteuid(0)


@as_root
@pytest.mark.parametrize("user", [0, 1234, 4321])
def test_the_owner_and_the_mode_stay(shared_file, user):
    csaga.save_model(MODEL, io.BytesIO())  # imports all that it needs
    os.chown(shared_file, 1234, 1234)
    os.chmod(shared_file, 0o666)
    save_as(user, shared_file)
    status = os.stat(shared_file)
    assert (status.st_uid, status.st_gid, status.st_mode & 0o777) == (1234, 1234, 0o666)
    assert csaga.load_model(shared_file).predict([[2]]) == ["yes"]


@as_root
def test_a_write_protected_file_is_refused(shared_file):
    os.chown(shared_file, 1234, 1234)
    os.chmod(shared_file, 0o444)
    with pytest.raises(PermissionError):
        save_as(1234, shared_file)
    assert os.path.getsize(shared_file) == 30_000


def test_an_open_descriptor_is_appended_to(tmp_path):
    (tmp_path / "log").write_text("earlier\n")
    with open(tmp_path / "log", "a") as log, replacing(f"/dev/fd/{log.fileno()}") as stream:
        stream.write(b"later\n")
    assert (tmp_path / "log").read_text() == "earlier\nlater\n"


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_draft(name, tmp_path):
    script = f"""
import signal
from csaga._io.files import replacing
signal.signal(signal.{name}, signal.SIG_DFL)
with replacing("out"):
    signal.raise_signal(signal.{name})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -getattr(signal, name)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("as_path", [False, True])
def test_a_model_goes_through_a_pipe(as_path):
    reading, writing = os.pipe()

    def save():
        with open(writing, "wb", buffering=0) as pipe:
            csaga.save_model(MODEL, f"/dev/fd/{writing}" if as_path else pipe)

    with ThreadPoolExecutor(1) as pool, open(reading, "rb") as pipe:
        saved = pool.submit(save)
        assert csaga.load_model(f"/dev/fd/{reading}" if as_path else pipe).predict([[2]]) == ["yes"]
        saved.result()
    with pytest.raises(TypeError, match="binary mode"):
        csaga.save_model(MODEL, io.StringIO())


def test_an_absurd_size_is_refused_and_a_lack_of_memory_is_not_blamed_on_the_file(monkeypatch):
    csaga.save_model(MODEL, sound := io.BytesIO())
    with zipfile.ZipFile(sound) as old, zipfile.ZipFile(absurd := io.BytesIO(), "w") as new:
        number = json.loads(old.read("model.json"))["fitted"]["coef_"]["array"]
        for name in old.namelist():
            np.lib.format.write_array_header_1_0(
                header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (1, 10**14)}
            )
            new.writestr(name, header.getvalue() if name == f"{number}.npy" else old.read(name))
    with pytest.raises(ValueError, match="declares the shape"):
        csaga.load_model(io.BytesIO(absurd.getvalue()))

    def out_of_memory(*_, **__):
        raise MemoryError

    monkeypatch.setattr(np.lib.format, "read_array", out_of_memory)
    with pytest.raises(MemoryError):
        csaga.load_model(io.BytesIO(sound.getvalue()))
