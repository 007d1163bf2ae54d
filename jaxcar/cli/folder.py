"""The output folder, in which a new result replaces an old one only when it is whole.

The folder may be a mount point, so it is never renamed. A result is written in a hidden folder inside it, whose name
says how far the exchange has come: `draft`, `ready`, then `arriving`. Once a result is ready, whoever next opens the
folder finishes the exchange. The summary leaves first and arrives last, so where it is, a whole result is.
"""

import errno
import hashlib
import itertools
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jaxcar.cli import messages
from jaxcar.errors import InputError

RECORD = "jaxcar.json"
SUMMARY = "summary.csv"


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self._work = path, path / ".jaxcar"
        self.checkpoint = self._work / "checkpoint.npz"

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Prove that the folder can be written, and keep other runs out of it."""
        with ExitStack() as stack:
            with self._writing():
                made = not self.path.exists()
                self._work.mkdir(parents=True, exist_ok=True)
                stack.callback(self._tidy, made)
                self._lock(stack)
                self._exchange()
                for leftover in (self._work / "draft", *self._work.glob(".partial-*")):
                    shutil.rmtree(leftover, ignore_errors=True)
                probe = self._work / "probe"
                try:
                    probe.write_bytes(bytes(4096))
                    _sync(probe)
                finally:
                    probe.unlink(missing_ok=True)
                if not os.access(self.path, os.W_OK):
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            yield

    @contextmanager
    def new_result(self, record: dict[str, Any]) -> Iterator[Path]:
        """Yield an empty folder, whose files replace the earlier result if the block ends without an error."""
        draft = self._work / "draft"
        try:
            with self._writing(" Any earlier result is untouched."):
                draft.mkdir()
                yield draft
                files = {file.name: _digest(file) for file in sorted(draft.iterdir())}
                (draft / RECORD).write_text(json.dumps(record | {"files": files}, indent=2) + "\n")
                for file in draft.iterdir():
                    _sync(file)
                draft.rename(self._work / "ready")
        finally:
            shutil.rmtree(draft, ignore_errors=True)
            with self._writing(f" The new result waits in {self._work}, and the next run here moves it into place."):
                try:
                    self._exchange()
                except KeyboardInterrupt:
                    self._exchange()
                    raise

    def _lock(self, stack: ExitStack) -> None:
        lock = FileLock(self._work / "lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"Another run is writing to {self.path}. Wait for it, or choose another --out.") from None
        except NotImplementedError:  # some network file systems have no locks
            return
        stack.callback(lock.release)
        stack.callback(_remove, Path(lock.lock_file))

    def _exchange(self) -> None:
        ready, arriving = self._work / "ready", self._work / "arriving"
        if ready.exists():
            earlier = _recorded(self.path / RECORD)
            for name in sorted({*(earlier or ()), *os.listdir(ready)} - {RECORD}, key=lambda name: name != SUMMARY):
                file = self.path / name
                if earlier and file.is_file() and not file.is_symlink() and _digest(file) == earlier.get(name):
                    file.unlink()
                else:
                    _set_aside(file)
            (_set_aside if earlier is None else Path.unlink)(self.path / RECORD)
            ready.rename(arriving)
        if arriving.exists():
            for name in sorted(os.listdir(arriving), key=lambda name: name == SUMMARY):
                _set_aside(self.path / name)
                (arriving / name).rename(self.path / name)
            arriving.rmdir()

    def _tidy(self, made: bool) -> None:
        with suppress(OSError):  # only what is empty goes
            self._work.rmdir()
            if made:
                self.path.rmdir()

    @contextmanager
    def _writing(self, comfort: str = "") -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                cause = "the disk is full. Free some space, or choose another --out."
            elif isinstance(error, FileExistsError | NotADirectoryError):
                cause = "a file is in the way. Give --out a folder."
            else:
                cause = f"{error.strerror or error}. Check the folder's permissions and space, or choose another --out."
            raise InputError(f"Cannot write to {self.path}: {cause}{comfort}") from error


def _recorded(record: Path) -> dict[str, str] | None:
    """The files of the earlier result with their digests, or None if there is no record of ours."""
    try:
        files = json.loads(record.read_bytes())["files"]
        return {name: digest for name, digest in files.items() if name == Path(name).name and name.strip(".")}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None


def _set_aside(file: Path) -> None:
    """A file that jaxcar did not write, or that was changed since, is the user's."""
    if os.path.lexists(file):
        names = (file.with_name(f"{file.stem}.kept-{number}{file.suffix}") for number in itertools.count(1))
        kept = file.rename(next(name for name in names if not os.path.lexists(name)))
        messages.warn(f"{file} was not as jaxcar wrote it, so it is kept as {kept.name}.")


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _sync(file: Path) -> None:
    with file.open("r+b") as stream:
        os.fsync(stream.fileno())


def _remove(file: Path) -> None:
    with suppress(OSError):  # Windows keeps an open file
        file.unlink()
