"""The memory limit of the container or the service that this process runs in."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PROCESS_DIRECTORY = Path("/proc/self")
# By file system type. Above `memory.high` the kernel stalls a process, which is as bad as a kill.
_LIMIT_FILES = {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")}
# Version 1 writes "no limit" as a number near 2**63.
_UNLIMITED = 2**62
_INHERITED_LIMIT = re.compile(r"^hierarchical_memory_limit (\d+)$", re.MULTILINE)
_OCTAL_ESCAPE = re.compile(r"\\([0-7]{3})")


def cgroup_memory_limit() -> int | None:
    """The lowest limit on this cgroup or one above it, in bytes, in version 1 or 2."""
    limits = []
    for kind, directory in _memory_cgroups():
        texts = [_read(directory / name).strip() for name in _LIMIT_FILES[kind]]
        if kind == "cgroup":
            # This also covers the ancestors that a container cannot see.
            texts += _INHERITED_LIMIT.findall(_read(directory / "memory.stat"))
        limits += [int(text) for text in texts if text.isdecimal() and int(text) < _UNLIMITED]
    return min(limits, default=None)


def _memory_cgroups() -> Iterator[tuple[str, Path]]:
    """The type and the directory of this process's cgroup, and of each visible ancestor."""
    own_paths = {}
    for line in _read(PROCESS_DIRECTORY / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            own_paths["cgroup2"] = Path(path)
        elif "memory" in controllers.split(","):
            own_paths["cgroup"] = Path(path)
    for kind, root, mount_point in _memory_mounts():
        if kind in own_paths and own_paths[kind].is_relative_to(root):
            below = own_paths[kind].relative_to(root)
            # A cgroup outside the namespace's root is shown with "..", and cannot be read.
            if ".." not in below.parts:
                yield from ((kind, mount_point / each) for each in (below, *below.parents))


def _memory_mounts() -> Iterator[tuple[str, Path, Path]]:
    """The type of each hierarchy that may limit memory, the cgroup at its top, and its place."""
    for line in _read(PROCESS_DIRECTORY / "mountinfo").splitlines():
        mount, _, file_system = line.partition(" - ")
        with suppress(ValueError):
            kind, _, options = file_system.split(" ")
            root, mount_point = (_unescaped(word) for word in mount.split(" ")[3:5])
            if kind == "cgroup2" or (kind == "cgroup" and "memory" in options.split(",")):
                yield kind, root, mount_point


def _unescaped(word: str) -> Path:
    return Path(_OCTAL_ESCAPE.sub(lambda match: chr(int(match[1], 8)), word))


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""
