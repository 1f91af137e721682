"""How much more memory this process can take."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_ASSUMED = 2**32  # bytes, on a system that answers no question
_CGROUP_ROOTS = {"cgroup2": "/sys/fs/cgroup", "cgroup": "/sys/fs/cgroup/memory"}  # unless the mounts say otherwise


class _CgroupFiles(NamedTuple):
    limits: tuple[str, ...]
    usage: str
    caches: tuple[str, ...]  # lines of memory.stat that the usage includes, though the kernel would give them up


_CGROUP_FILES = {
    "cgroup2": _CgroupFiles(("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    "cgroup": _CgroupFiles(
        ("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
    ),
}


def memory_limit() -> float:
    """The bytes that this process can still take, under the machine's memory, its cgroups and its rlimits.

    It must be asked beforehand: Linux grants more than it has, and kills the process later.
    """
    return max(min(_left_by_machine(), mapping_limit(), _left_by_rlimit("RLIMIT_DATA", "data"), *_left_by_cgroups()), 0)


def mapping_limit() -> float:
    """The bytes of files that this process can still map. Those need addresses, but no memory."""
    return _left_by_rlimit("RLIMIT_AS", "vms")


def _left_by_machine() -> float:
    answers = []
    with suppress(Exception):  # psutil has errors of its own, and fails where /proc is hidden
        import psutil

        answers.append(psutil.virtual_memory().available)
    with suppress(AttributeError, ValueError, OSError):
        answers.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min((answer for answer in answers if answer > 0), default=_ASSUMED)


def _left_by_rlimit(name: str, counted: str) -> float:
    """The bytes that an rlimit leaves. `counted` is the field of psutil's memory_info that the limit bounds."""
    try:
        import resource
    except ImportError:  # Windows
        return math.inf
    limit = resource.getrlimit(getattr(resource, name))[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    with suppress(Exception):
        import psutil

        return limit - getattr(psutil.Process().memory_info(), counted)
    return limit


def _left_by_cgroups() -> Iterator[int]:
    """The bytes left by each limit on the process's own cgroup or on a parent. Slurm and systemd set it on a parent."""
    for kind, folder in _cgroup_folders():
        files = _CGROUP_FILES[kind]
        for limit in (_lines(folder / name) for name in files.limits):
            if limit and limit[0].isdigit():
                statistics = dict(line.split(maxsplit=1) for line in _lines(folder / "memory.stat"))
                usage = sum(map(int, _lines(folder / files.usage)))
                yield int(limit[0]) - max(usage - sum(int(statistics.get(name, 0)) for name in files.caches), 0)


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    mounts = {kind: ("/", folder) for kind, folder in _CGROUP_ROOTS.items()}
    for fields in map(str.split, _lines(Path("/proc/self/mountinfo"))):
        kind, options = fields[fields.index("-") + 1], fields[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and "memory" in options):
            mounts[kind] = _unescaped(fields[3]), _unescaped(fields[4])
    for line in _lines(Path("/proc/self/cgroup")):
        _, controllers, name = line.split(":", 2)
        if controllers == "" or "memory" in controllers.split(","):
            kind, own = "cgroup" if controllers else "cgroup2", PurePosixPath(name)
            mounted, top = mounts[kind]
            # A container may see only a part of the tree, or none that holds its own name.
            below = own.relative_to(mounted) if own.is_relative_to(mounted) else PurePosixPath()
            yield from ((kind, Path(top, each)) for each in (below, *below.parents))


def is_in_memory(folder: str) -> bool:
    """Whether the folder's files take memory, and no disk."""
    mounts = map(str.split, _lines(Path("/proc/self/mounts")))
    kinds, path = {_unescaped(fields[1]): fields[2] for fields in mounts}, Path(folder).resolve()
    return next((kinds[str(up)] for up in (path, *path.parents) if str(up) in kinds), "") in ("tmpfs", "ramfs")


def _unescaped(field: str) -> str:
    """A path from a table of mounts, which writes a space as \\040."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _lines(path: Path) -> list[str]:
    """A system file's lines, or none if it cannot be read."""
    try:
        return [line for line in path.read_text(errors="surrogateescape").split("\n") if line]
    except OSError:
        return []
