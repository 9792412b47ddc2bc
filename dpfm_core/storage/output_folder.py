"""A folder that a command fills, with records of what it wrote there and from what.

The command replaces only files that are as it left them, and reuses only results whose inputs and
outputs are as recorded. Any other file of its own that has to go is moved to `earlier/`.

Results come in items, such as one specimen's mesh and landmarks. Each item has a record of its
own, so workers on other machines write theirs with no lock.
"""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from dpfm_core.errors import DpfmError
from dpfm_core.storage.files import (
    PathLike,
    atomic_file,
    check_writable,
    exclusive,
    remove_abandoned,
    watching_writes,
    write_errors,
)
from dpfm_core.storage.names import name_digest, numbered

EARLIER = "earlier"
_RECORDS = ".dpfm"
_NAMED = 5
_log = logging.getLogger("dpfm")


@dataclass
class _Receipt:
    """Files are named from the output folder, with the SHA-256 of their content."""

    key: str = ""  # of all that the item was made from
    facts: Any = None  # what a run that skips the item has to know of it
    files: dict[str, str] = field(default_factory=dict)
    former: dict[str, str] = field(default_factory=dict)  # of another key, until it is replaced

    @property
    def names(self) -> set[str]:
        return {*self.files, *self.former}


def file_digest(path: Path) -> str | None:
    """None unless it is an ordinary file that can be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return _digest(stream)
    return None


def _digest(stream: Any) -> str:
    return hashlib.file_digest(stream, "sha256").hexdigest()


def key_of(*parts: object) -> str:
    """Of values that JSON can hold."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


@dataclass(frozen=True)
class OutputFolder:
    path: Path
    kind: str  # of results; each kind has its own records and lock

    def private_name(self, item: str, suffix: str) -> str:
        """For a file of the item that is not for the user."""
        return f"{_RECORDS}/{self.kind}/{name_digest(item)}{suffix}"

    @contextmanager
    def claimed(
        self,
        items: Mapping[str, Collection[str]],
        inputs: Iterable[PathLike] = (),
        recognise: Callable[[str], bool] = lambda name: False,
    ) -> Iterator[None]:
        """Keep other runs out. Raises, before any work, if an item's file is not ours to write.

        `recognise` knows the files of a release that kept no such records.
        """
        with write_errors(self.path):
            if not (is_new := not self.path.exists()) and not self.path.is_dir():
                raise DpfmError(f"{self.path}: is a file; the results need a folder")
        check_writable(self.path / _RECORDS / self.kind / "probe")
        with ExitStack() as stack:
            if is_new:
                stack.callback(self._remove_if_empty)
            stack.enter_context(exclusive(self.path / self.kind, self.path))
            self._check(items, inputs, recognise)
            self._sweep()
            stack.callback(self._tell_of_moves, self._kept())
            stack.callback(self._sweep)  # a worker may have been killed
            yield

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            self.path.rmdir()

    def _tell_of_moves(self, before: set[str]) -> None:
        if moved := sorted(self._kept() - before):
            more = f" and {len(moved) - _NAMED} more" if len(moved) > _NAMED else ""
            _log.warning(
                "moved to %s, as changed or out of date: %s%s",
                *(self.path / EARLIER, ", ".join(moved[:_NAMED]), more),
            )

    def _check(
        self,
        items: Mapping[str, Collection[str]],
        inputs: Iterable[PathLike],
        recognise: Callable[[str], bool],
    ) -> None:
        recorded = {place: receipt.names for place, receipt in self._receipts()}
        taken = [
            name
            for item, names in items.items()
            for name in dict.fromkeys([*names, *recorded.get(self._receipt_path(item), ())])
            if os.path.lexists(self.path / name) and not name.startswith(f"{_RECORDS}/")
        ]
        read, ours = _identities(inputs), set[str]().union(*recorded.values())
        for name in taken:
            if (path := self.path / name).is_dir() or _identities([path]) & read:
                check_writable(path, [path])  # raises, in the usual words
        if foreign := [name for name in taken if name not in ours and not recognise(name)]:
            more = f", and so would {len(foreign) - 1} more" if len(foreign) > 1 else ""
            raise DpfmError(
                f"{self.path / foreign[0]}: is not from an earlier run and would be replaced"
                f"{more}; move it, or choose another folder"
            )

    def finished(self, item: str, key: str, names: Iterable[str] = ()) -> Any:
        """The item's facts if it was made from `key` and its files are untouched, else None."""
        receipt = self._read(self._receipt_path(item))
        whole = receipt.key == key and receipt.files.keys() >= set(names)
        if whole and all(file_digest(self.path / n) == d for n, d in receipt.files.items()):
            return receipt.facts
        return None

    def facts(self, item: str) -> Any:
        """As last recorded, whatever has become of its inputs and files since."""
        return self._read(self._receipt_path(item)).facts

    def has_begun(self, item: str) -> bool:
        return os.path.lexists(self._receipt_path(item))

    @contextmanager
    def writing(
        self, item: str, names: Collection[str], key: str = "", facts: Any = None
    ) -> Iterator[None]:
        """Record each file that the block writes here, just before it appears.

        So whenever a run is killed, all its files are known. The item's earlier files other than
        `names` are put away.
        """
        place, root = self._receipt_path(item), Path(os.path.realpath(self.path))
        receipt = _Receipt(key, facts, former=self._replaceable(item, names))

        def note(draft: BinaryIO, final: Path) -> None:
            if self._may_hold(name := Path(os.path.relpath(final, root)).as_posix()):
                receipt.files[name] = _digest(draft)
                self._store(place, receipt)

        with watching_writes(note):
            yield
        if not receipt.files:
            self._store(place, receipt)

    def _replaceable(self, item: str, names: Collection[str]) -> dict[str, str]:
        """The digests of those of `names` that are as we left them. The rest is put away."""
        earlier, untouched = self._read(self._receipt_path(item)), {}
        for name in sorted({*names, *earlier.names}):
            path, known = self.path / name, (earlier.files.get(name), earlier.former.get(name))
            digest = file_digest(path) if name in names and not path.is_symlink() else None
            if digest is not None and digest in known:
                untouched[name] = digest
            else:
                self._put_away(name)
        return untouched

    def clear(self, item: str, names: Collection[str]) -> None:
        """Remove now what `writing` would replace later."""
        for name in self._replaceable(item, names):
            with write_errors(self.path / name):
                (self.path / name).unlink()
        self.withdraw(item)

    def withdraw(self, item: str, names: Iterable[str] = ()) -> None:
        """Put away the files of an item that no longer holds, and `names` if they are there."""
        place = self._receipt_path(item)
        self._withdraw(place, {*names, *self._read(place).names})

    def keep_only(
        self,
        items: Mapping[str, Iterable[str]],
        inputs: Iterable[PathLike],
        unrecorded: Iterable[str] = (),
    ) -> None:
        """Withdraw every other item, and files from before the records. Inputs stay."""
        places, read = set(map(self._receipt_path, items)), _identities(inputs)
        wanted = _identities(self.path / name for names in items.values() for name in names)

        def spare(names: Iterable[str]) -> list[str]:
            found = {name: _identities([self.path / name]) for name in names}
            return [name for name, each in found.items() if not (each & read or each & wanted)]

        for place, receipt in self._receipts():
            if place not in places:
                self._withdraw(place, spare(receipt.names))
        for name in spare(unrecorded):
            self._put_away(name)

    def _withdraw(self, place: Path, names: Iterable[str]) -> None:
        for name in sorted(names):
            self._put_away(name)
        with write_errors(place):
            place.unlink(missing_ok=True)

    def _put_away(self, name: str) -> None:
        path = self.path / name
        if not os.path.lexists(path):
            return
        with write_errors(path):
            if name.startswith(f"{_RECORDS}/") or path.lstat().st_size == 0:
                path.unlink()
                return
            places = (self.path / EARLIER / numbered(path.name, number) for number in count(1))
            (self.path / EARLIER).mkdir(exist_ok=True)
            path.rename(next(each for each in places if not os.path.lexists(each)))

    def _kept(self) -> set[str]:
        return {path.name for path in (self.path / EARLIER).glob("*")}

    def _sweep(self) -> None:
        for folder in self.path, self.path / _RECORDS / self.kind:
            remove_abandoned(folder, grace=0)

    def _receipt_path(self, item: str) -> Path:
        return self.path / self.private_name(item, ".json")

    def _receipts(self) -> Iterator[tuple[Path, _Receipt]]:
        for place in sorted((self.path / _RECORDS / self.kind).glob("*.json")):
            yield place, self._read(place)

    def _read(self, place: Path) -> _Receipt:
        """An empty one if it is missing or damaged, or names a file in another folder."""
        with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
            stored = json.loads(place.read_bytes())
            files, former = dict(stored["files"]), dict(stored["former"])
            receipt = _Receipt(stored["key"], stored["facts"], files, former)
            if all(map(self._may_hold, receipt.names)):
                return receipt
        return _Receipt()

    def _may_hold(self, name: str) -> bool:
        plain = str(name).removeprefix(f"{_RECORDS}/{self.kind}/")
        return isinstance(name, str) and plain == Path(plain).name and plain not in ("", "..")

    @staticmethod
    def _store(place: Path, receipt: _Receipt) -> None:
        with watching_writes(None), atomic_file(place) as stream:
            stream.write(json.dumps(asdict(receipt)).encode())


def _identities(paths: Iterable[PathLike]) -> set[tuple[int, int]]:
    """The same for all names of one file."""
    found = set()
    for path in paths:
        with suppress(OSError, ValueError):
            status = Path(path).stat()
            found.add((status.st_dev, status.st_ino))
    return found
