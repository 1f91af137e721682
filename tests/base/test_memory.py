"""How much the process can still take, on systems that are described by their files."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from csaga._base import memory
from csaga._io.files import standard_output

MIB = 2**20
V2 = {"/proc/self/cgroup": "0::/slurm/job/step\n", "/sys/fs/cgroup/slurm/job/step/memory.max": "max\n"}
SYSTEMS = {
    "a parent's limit": (V2 | {"/sys/fs/cgroup/slurm/job/memory.max": f"{64 * MIB}\n"}, 64),
    "a soft limit": (V2 | {"/sys/fs/cgroup/slurm/memory.high": f"{32 * MIB}\n"}, 32),
    "less what is used, but not the cache": (
        V2
        | {
            "/sys/fs/cgroup/slurm/memory.max": f"{64 * MIB}\n",
            "/sys/fs/cgroup/slurm/memory.current": f"{60 * MIB}\n",
            "/sys/fs/cgroup/slurm/memory.stat": f"anon {10 * MIB}\nactive_file {20 * MIB}\ninactive_file {30 * MIB}\n",
        },
        54,
    ),
    "version 1, with a part of the tree mounted elsewhere": (
        {
            "/proc/self/cgroup": "5:cpu:/other\n4:blkio,memory:/docker/abc/job\n",
            "/proc/self/mountinfo": "35 23 0:30 /docker/abc /my\\040groups rw shared:1 - cgroup none rw,blkio,memory\n",
            "/my groups/memory.limit_in_bytes": "9223372036854771712\n",
            "/my groups/job/memory.limit_in_bytes": f"{16 * MIB}\n",
        },
        16,
    ),
}


def pretend(files, monkeypatch):
    def read_text(path, **_):
        if path.as_posix() not in files:
            raise FileNotFoundError(path)
        return files[path.as_posix()]

    monkeypatch.setattr(Path, "read_text", read_text)


@pytest.mark.parametrize("name", SYSTEMS)
def test_cgroups(name, monkeypatch):
    files, expected = SYSTEMS[name]
    pretend(files, monkeypatch)
    assert memory.memory_limit() == expected * MIB


def test_without_unix_psutil_answers(monkeypatch):
    import psutil

    pretend({}, monkeypatch)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: type("Memory", (), {"available": 5 * MIB}))
    assert memory.memory_limit() == 5 * MIB


@pytest.mark.skipif(sys.platform != "linux", reason="needs an rlimit that is enforced")
def test_what_is_mapped_counts_against_an_address_limit(tmp_path):
    script = (
        "import mmap, psutil, resource; from csaga._base.memory import mapping_limit, memory_limit;"
        "resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**28,) * 2);"
        "kept = mmap.mmap(-1, 2**27); print(memory_limit() >> 20, mapping_limit() >> 20)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split()
    assert [int(each) for each in printed] == pytest.approx([128, 128], abs=8)


@pytest.mark.parametrize("name", ["ram", "ram disk", "a\\b"])
def test_tmpfs_is_known_by_any_name_and_limits_a_spool(name, tmp_path, monkeypatch):
    (folder := tmp_path.resolve() / name).mkdir()
    field = str(folder).replace("\\", "\\134").replace(" ", "\\040")
    pretend({"/proc/self/mounts": f"/dev/a / ext4 rw 0 0\ntmpfs {field} tmpfs rw 0 0\n"}, monkeypatch)
    assert memory.is_in_memory(folder / "below") and not memory.is_in_memory(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    monkeypatch.setattr("csaga._io.mapped.memory_limit", lambda: MIB)
    with pytest.raises(OSError, match="TMPDIR"), standard_output() as spool:
        spool.write(bytes(MIB))
