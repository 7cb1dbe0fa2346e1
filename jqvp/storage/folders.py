"""A folder of finished batches, each a Parquet file, that a stopped run resumes from."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jqvp.errors import warn
from jqvp.files import writing

FORMAT_VERSION = 1
# Parquet readers skip names that start with "_" or ".", so they can open the folder as one table.
_MANIFEST = "_settings.json"
_STAMP = b"jqvp"
_ABSENT = "absent"


@dataclass(frozen=True)
class Added:
    """A setting that an older folder may lack, as it was written before the setting existed.

    Attributes:
        value: The setting.
        doubt: A warning to give if the folder lacks it.
        binding: If False, a change is warned of instead of refused.
    """

    value: Any
    doubt: str = ""
    binding: bool = True


@dataclass(frozen=True)
class Former:
    """A setting that only an older folder has, and is checked against. A new one has a null."""

    value: Any


class Store:
    """The batches of one run. A folder that belongs to any other run is refused.

    A batch named "stem-9" holds all the rows of one named "stem-4", and so takes its place.

    Args:
        folder: Made if it does not exist.
        kind: What is being run, such as "sweep".
        settings: Everything that the batches depend on, as values that JSON can hold.
    """

    def __init__(
        self, folder: str | os.PathLike[str], kind: str, settings: Mapping[str, Any]
    ) -> None:
        self._folder = Path(folder).expanduser()
        if self._folder.is_file():
            raise NotADirectoryError(f"{self._folder} is a file. Give folder= a folder's path.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._claim({"format_version": FORMAT_VERSION, "kind": kind, "settings": settings})
        # Batches are stamped with the settings as the folder has them, whichever version runs them.
        text = json.dumps(self._check_manifest(kind, settings), sort_keys=True)
        digest = hashlib.sha256(text.encode()).hexdigest()
        self._stamp = {"format_version": FORMAT_VERSION, "kind": kind, "digest": digest}
        self._found = self._files()

    def read(self, name: str) -> pd.DataFrame | None:
        """Return a finished batch, or a longer one that took its place, or None."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        stem, length = _split(name)
        longest, path = self._found.get(stem, [(-1, None)])[-1]
        if longest < length:
            return None
        remedy = "Delete that file, and its batch will be run again."
        try:
            with pq.ParquetFile(path) as file:
                table = file.read(use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{path} is cut off or damaged. {remedy}") from error
        if json.loads((table.schema.metadata or {}).get(_STAMP, "{}")) != self._stamp:
            raise ValueError(f"{path} comes from a run with other settings. {remedy}")
        return table.to_pandas()

    def write(self, name: str, batch: pd.DataFrame) -> None:
        """Store a batch, either whole or not at all."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        table = pa.Table.from_pandas(batch, preserve_index=False)
        metadata = {**table.schema.metadata, _STAMP: json.dumps(self._stamp)}
        with writing(self._folder / f"{name}.parquet") as file:
            pq.write_table(table.replace_schema_metadata(metadata), file)
        self.tidy()

    def tidy(self) -> None:
        """Remove the batches whose place a longer one took, so that no row is there twice."""
        for files in self._files().values():
            for _, path in files[:-1]:
                with suppress(OSError):
                    path.unlink()

    def require_writable(self) -> None:
        if not os.access(self._folder, os.W_OK | os.X_OK):
            raise PermissionError(
                f"{self._folder} cannot be written to. Change its permissions, or give folder= "
                "another folder, or a copy of this one."
            )

    def _files(self) -> dict[str, list[tuple[int, Path]]]:
        """For each stem, its lengths and files, shortest first."""
        files: dict[str, list[tuple[int, Path]]] = {}
        for (stem, length), path in sorted(
            (_split(path.stem), path) for path in self._folder.glob("*.parquet")
        ):
            files.setdefault(stem, []).append((length, path))
        return files

    def _claim(self, manifest: Mapping[str, Any]) -> None:
        """Write the manifest, unless a run, even one that starts just now, does so first."""
        occupied = any(not path.name.startswith(".") for path in self._folder.iterdir())
        if (self._folder / _MANIFEST).exists():
            return
        if occupied:
            raise ValueError(
                f"{self._folder} already holds files, and no {_MANIFEST} to say which run they "
                "belong to. Give folder= a new or empty folder."
            )
        self.require_writable()
        with writing(self._folder / _MANIFEST, replace=False) as file:
            file.write(as_json(manifest).encode() + b"\n")

    def _check_manifest(self, kind: str, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the folder's own settings, if they mean the same as these."""
        path = self._folder / _MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
            if manifest["format_version"] > FORMAT_VERSION:
                raise ValueError(
                    f"{self._folder} has format version {manifest['format_version']}, and this "
                    f"jqvp reads up to {FORMAT_VERSION}. Upgrade jqvp."
                )
            stored_kind, stored = manifest["kind"], manifest["settings"]
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by jqvp. Give folder= a new folder."
            ) from error
        if stored_kind != kind:
            raise ValueError(
                f"{self._folder} holds a {stored_kind}, not a {kind}. Give folder= a new folder."
            )
        changes = list(_changes(stored, settings))
        if binding := [change for change, binds in changes if binds]:
            raise ValueError(
                f"{self._folder} holds a {kind} with other settings: {'; '.join(binding[:3])}. "
                "Use the same settings to resume it, or give folder= a new folder."
            )
        if changes:
            doubts = "; ".join(change for change, _ in changes[:3])
            warn(
                f"The stored results in {self._folder} are used, though {doubts}. If that would "
                "change them, give folder= a new folder."
            )
        return stored


def stored_setting(folder: str | os.PathLike[str] | None, name: str) -> Any:
    """What a folder was written with, or None. `Store` says what is wrong with a bad one."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return json.loads((Path(folder).expanduser() / _MANIFEST).read_bytes())["settings"][name]  # type: ignore[arg-type]
    return None


def as_json(settings: Any) -> str:
    return json.dumps(settings, indent=1, default=_recorded)


def _recorded(setting: Added | Former) -> Any:
    return setting.value if isinstance(setting, Added) else None


def _split(name: str) -> tuple[str, int]:
    match = re.fullmatch(r"(.*)-(\d+)", name)
    return (match[1], int(match[2])) if match else (name, 0)


def _changes(old: Any, new: Any, where: str = "") -> Iterator[tuple[str, bool]]:
    """Each difference in words, and whether it is one to refuse."""
    if isinstance(new, Former):
        yield from _changes(old, None if old is None else new.value, where)
    elif isinstance(new, Added):
        if old != _ABSENT:
            yield from ((change, new.binding) for change, _ in _changes(old, new.value, where))
        elif new.doubt:
            yield new.doubt, False
    elif isinstance(new, dict) and (isinstance(old, dict) or old == _ABSENT):
        old = {} if old == _ABSENT else old
        for key in sorted(old.keys() | new.keys()):
            pair = old.get(key, _ABSENT), new.get(key, _ABSENT)
            yield from _changes(*pair, f"{where}.{key}" if where else key)
    elif as_json(old) != (text := as_json(new)):
        yield f"{where} was {str(old)[:60]} and is now {str(json.loads(text))[:60]}", True
