"""The memory limits that a batch system or a container sets through Linux's control groups, versions 1 and 2."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROCESS = Path("/proc/self")
#: By type of file system: the files of the limits, the file of the use, and the prefix of the totals in memory.stat.
_FILES = {
    "cgroup": (["memory.limit_in_bytes"], "memory.usage_in_bytes", "total_"),
    "cgroup2": (["memory.max", "memory.high"], "memory.current", ""),
}


def room_in_cgroups() -> dict[str, int]:
    """The bytes left in each limited group that holds this process. Slurm limits a job, some levels above its tasks."""
    rooms = {}
    for kind, folder in _own_groups():
        limit_files, use_file, prefix = _FILES[kind]
        if limits := [int(text) for name in limit_files if (text := _read(folder / name)).isdigit()]:
            counts = dict(re.findall(r"(\w+) (\d+)", _read(folder / "memory.stat")))
            # Cached files count as used, but the kernel drops them before it refuses memory.
            cached = sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
            used = max(0, int(_read(folder / use_file) or 0) - cached)
            rooms[str(folder)] = max(0, min(limits) - used)
    return rooms


def _own_groups() -> Iterator[tuple[str, Path]]:
    """The type and the folder of this process's group, and of those above it."""
    groups = {}
    for controllers, group in re.findall(r"^\d+:([^:\n]*):(.*)$", _read(_PROCESS / "cgroup"), re.MULTILINE):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    mounts = re.findall(r"^(?:\S+ ){3}(\S+) (\S+) .* - (\S+) \S* (\S+)$", _read(_PROCESS / "mountinfo"), re.MULTILINE)
    for root, place, kind, options in mounts:
        if kind in groups and (kind == "cgroup2" or "memory" in options.split(",")):
            with suppress(ValueError):  # A mount may show only another part of the tree.
                inner = groups[kind].relative_to(_unescaped(root))
                yield from ((kind, _unescaped(place) / level) for level in (inner, *inner.parents))


def _unescaped(path: str) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path))


def _read(path: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes()).strip()
    return ""
