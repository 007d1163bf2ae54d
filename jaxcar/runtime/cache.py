"""Compiled programs on disk.

JAX has such a cache, but turning it on is a setting of the whole process, and it writes its files in place. Here a file
appears whole or not at all and carries a checksum, so any number of processes can share the folder. A cache that cannot
be read or written only costs time.
"""

import contextlib
import hashlib
import os
import tempfile
import zlib
from pathlib import Path

_SUFFIX = ".program"
_MAX_BYTES = 2**30
_DIGEST_BYTES = 32


def cache_folder() -> Path | None:
    """`JAXCAR_CACHE`, which may be `off`, or else a folder in the user's cache."""
    chosen = os.environ.get("JAXCAR_CACHE", "")
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    try:
        return Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jaxcar").expanduser()
    except RuntimeError:  # a container's user may have no home
        return None


def read(folder: Path, key: str) -> bytes | None:
    path = folder / (key + _SUFFIX)
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, packed = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if hashlib.sha256(packed).digest() != digest:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return zlib.decompress(packed)


def write(folder: Path, key: str, program: bytes) -> None:
    packed = zlib.compress(program, 1)
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            temporary = Path(scratch, key)
            temporary.write_bytes(hashlib.sha256(packed).digest() + packed)
            temporary.replace(folder / (key + _SUFFIX))
        _evict(folder)


def _evict(folder: Path) -> None:
    """Drop the programs used longest ago."""
    files = [(path.stat(), path) for path in folder.glob("*" + _SUFFIX)]
    used = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        used += status.st_size
        if used > _MAX_BYTES:
            path.unlink(missing_ok=True)
