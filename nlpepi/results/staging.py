"""Replace the files of one result by those of another, all of them or none.

The new files are written to a hidden folder inside the destination. A journal then lists the
swap, the old files move aside, and the new ones move in, ``run.json`` last. Until that last move
the swap can be undone from the journal, even by another process after a kill.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from nlpepi.errors import InputError
from nlpepi.results.strict_json import read_json, write_json

RECORD = "run.json"
FIXED_NAMES = (RECORD, "estimates.csv", "curves.csv", "replicates.csv", "report.html")

_PREFIX = ".nlpepi-saving-"
_PLAIN_NAME = re.compile(r"\w[\w-]*\.(csv|json|html|png|npz)")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


class Stage:
    """Hands out the paths of a new result's files, under names that are safe and free."""

    def __init__(self, folder: Path, taken: set[str]) -> None:
        self._folder = folder
        self._taken = {name.casefold() for name in taken}

    def path(self, name: str, suffix: str) -> Path:
        stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:48] or "unnamed"
        if _WINDOWS_DEVICE.fullmatch(stem):
            stem += "_"
        choices = (f"{stem}-{i}{suffix}" if i > 1 else stem + suffix for i in count(1))
        chosen = next(choice for choice in choices if choice.casefold() not in self._taken)
        self._taken.add(chosen.casefold())
        return self._folder / chosen

    def names(self) -> list[str]:
        return sorted(path.name for path in self._folder.iterdir())


def locate(folder: Path, name: str) -> Path:
    """Where a file of the folder's result is. A swap that was cut short may have moved it aside."""
    if not _PLAIN_NAME.fullmatch(name):
        raise ValueError(f"{name!r} is not the name of a result's file")
    for work in folder.glob(f"{_PREFIX}*"):
        if _unfinished(work) and (work / "old" / name).exists():
            return work / "old" / name
    return folder / name


def check_destination(folder: str | os.PathLike[str]) -> None:
    """Raise InputError now if a result could not be saved there later."""
    with _opened(Path(folder)):
        pass


@contextmanager
def replacing(folder: Path) -> Iterator[Stage]:
    """A stage whose files replace the folder's result if the block ends without an error."""
    with _opened(folder) as (work, earlier):
        others = {path.name for path in folder.iterdir()} - set(earlier)
        stage = Stage(work / "new", others)
        yield stage
        names = stage.names()
        write_json(names, work / "journal.part")
        for path in [work / "journal.part", *(work / "new").iterdir()]:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        os.replace(work / "journal.part", work / "journal.json")
        for name in sorted(earlier, key=lambda name: name != RECORD):
            os.replace(folder / name, work / "old" / name)
        for name in sorted(names, key=lambda name: name == RECORD):
            os.replace(work / "new" / name, folder / name)


@contextmanager
def _opened(folder: Path) -> Iterator[tuple[Path, list[str]]]:
    """An empty working folder inside the destination, and the files of the earlier result."""
    created: list[Path] = []
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError("This is a file, not a folder.", "Choose another name.", str(folder))
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        for stale in folder.glob(f"{_PREFIX}*"):
            _close(stale)
        earlier = _earlier_files(folder)
        work = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
        try:
            (work / "new").mkdir()
            (work / "old").mkdir()
            yield work, earlier
        finally:
            _close(work)
    except OSError as error:
        raise InputError(
            f"The result cannot be saved here: {error.strerror or error}.",
            "Check that the disk has room, that you may write there, and that no other program "
            "has the files open. An earlier result is left as it was.",
            str(folder),
        ) from error
    finally:
        for path in created:
            with suppress(OSError):  # It stays if anything is in it.
                path.rmdir()


def _earlier_files(folder: Path) -> list[str]:
    """The files that the folder's run.json claims. Any other file is somebody else's."""
    try:
        listed = [name for name in read_json(folder / RECORD)["files"] if isinstance(name, str)]
    except (OSError, ValueError, KeyError, TypeError):
        listed = []
    owned = {name for name in listed if _PLAIN_NAME.fullmatch(name) and (folder / name).is_file()}
    for path in folder.iterdir():
        if path.name.casefold() in FIXED_NAMES and path.name not in owned:
            raise InputError(
                f"{path.name} is in the way, and is not part of an earlier result.",
                "Move it, or choose another folder.",
                str(folder),
            )
    return sorted(owned)


def _unfinished(work: Path) -> bool:
    return (work / "journal.json").exists() and (work / "new" / RECORD).exists()


def _close(work: Path) -> None:
    """Undo the swap unless it was finished, and remove the working folder. Safe to repeat."""
    folder = work.parent
    if _unfinished(work):
        for name in filter(_PLAIN_NAME.fullmatch, read_json(work / "journal.json")):
            if not (work / "new" / name).exists() and (folder / name).exists():
                os.replace(folder / name, work / "new" / name)
        for path in sorted((work / "old").iterdir(), key=lambda path: path.name == RECORD):
            os.replace(path, folder / path.name)
    (work / "journal.json").unlink(missing_ok=True)
    shutil.rmtree(work, ignore_errors=True)
