"""Writing in a run's folder, so that neither a crash nor a full disk loses what was there."""

import errno
import functools
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

ASIDE = ".torchgm-previous"  # it is emptied when a run finishes, so no user may pick this name
_WAITS = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds


class Draft:
    """Files that are written beside their places in `folder`, and then moved there in order."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._whole: dict[Path, Path] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        for partial in self._whole:
            partial.unlink(missing_ok=True)

    def write(self, name: str, writer: Callable[[Path], Any]) -> None:
        partial = self.folder / f".partial-{name}"
        partial.unlink(missing_ok=True)  # left by a kill, or a link to some other file
        try:
            writer(partial)
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        except BaseException as error:
            partial.unlink(missing_ok=True)
            if isinstance(error, OSError) and error.errno:
                raise OSError(error.errno, error.strerror, str(self.folder / name)) from error
            raise
        self._whole[partial] = self.folder / name

    def publish(self) -> None:
        for partial, path in self._whole.items():
            _move(partial, path)


def _move(source: Path, target: Path) -> None:
    """Windows refuses while another program, such as a virus scanner, has either file open."""
    for wait in _WAITS:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(wait)
    os.replace(source, target)


def set_aside(folder: Path, names: Sequence[str], copied: str | None = None) -> None:
    """Move these files out of the way, if there are any, with a copy of the file `copied`."""
    if not names:
        return
    (aside := folder / ASIDE).mkdir(exist_ok=True)
    if copied and (folder / copied).exists():
        with Draft(aside) as draft:
            draft.write(copied, lambda path: shutil.copy2(folder / copied, path))
            draft.publish()
    for name in names:
        _move(folder / name, aside / name)


@contextmanager
def restoring(folder: Path, names: Iterable[str]) -> Iterator[None]:
    """Put back these files, which others write in place, if writing fails."""
    with Draft(folder) as copies:
        for name in names:
            if (path := folder / name).exists():
                copies.write(name, functools.partial(shutil.copy2, path))
        try:
            yield
        except OSError:
            copies.publish()
            raise


@contextmanager
def advising(folder: Path) -> Iterator[None]:
    """Say of a full disk which file it stopped, and what to do."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        kept = f" The earlier results are in {folder / ASIDE}." * any(folder.glob(f"{ASIDE}/*"))
        raise OSError(
            f"cannot write {error.filename or f'in {folder}'}: {error.strerror}\n"
            f"Make room and run again; resume={folder} goes on from its last checkpoint.{kept}"
        ) from error
