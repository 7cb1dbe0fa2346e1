"""A folder of finished batches, each a Parquet file, that a stopped run resumes from."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pandas as pd

FORMAT_VERSION = 1
# Parquet readers skip names that start with "_" or ".", so they can open the folder as one table.
_MANIFEST = "_settings.json"
_STAMP = b"jqvp"


@dataclass(frozen=True)
class Added:
    """A setting that an older folder may lack, as it was written before the setting existed."""

    value: Any


def _json(settings: Any, **options: Any) -> str:
    return json.dumps(settings, default=lambda added: added.value, **options)


class Store:
    """The batches of one run. A folder that belongs to any other run is refused.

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
        if not (self._folder / _MANIFEST).exists():
            self._claim({"format_version": FORMAT_VERSION, "kind": kind, "settings": settings})
        # Batches are stamped with the settings as the folder has them, whichever version runs them.
        text = json.dumps(self._check_manifest(kind, settings), sort_keys=True)
        self._stamp = {
            "format_version": FORMAT_VERSION,
            "kind": kind,
            "digest": hashlib.sha256(text.encode()).hexdigest(),
        }

    def read(self, name: str) -> pd.DataFrame | None:
        """Return a finished batch, or None if there is none by that name."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        path = self._folder / f"{name}.parquet"
        if not path.exists():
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
        with _replacing(self._folder / f"{name}.parquet") as file:
            pq.write_table(table.replace_schema_metadata(metadata), file)

    def _claim(self, manifest: Mapping[str, Any]) -> None:
        if any(not path.name.startswith(".") for path in self._folder.iterdir()):
            raise ValueError(
                f"{self._folder} already holds files, and no {_MANIFEST} to say which run they "
                "belong to. Give folder= a new or empty folder."
            )
        with _replacing(self._folder / _MANIFEST) as file:
            file.write(_json(manifest, indent=1).encode() + b"\n")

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
        if changes := list(_changes(stored, settings)):
            raise ValueError(
                f"{self._folder} holds a {kind} with other settings: {'; '.join(changes[:3])}. "
                "Use the same settings to resume it, or give folder= a new folder."
            )
        return stored


def _changes(old: Any, new: Any, where: str = "") -> Iterator[str]:
    if isinstance(new, Added):
        if old != "absent":
            yield from _changes(old, new.value, where)
    elif isinstance(old, dict) and isinstance(new, dict):
        for key in sorted(old.keys() | new.keys()):
            pair = old.get(key, "absent"), new.get(key, "absent")
            yield from _changes(*pair, f"{where}.{key}" if where else key)
    elif _json(old) != _json(new):
        yield f"{where} was {str(old)[:60]} and is now {str(json.loads(_json(new)))[:60]}"


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a hidden file that takes the name `path` only once it is whole and on disk."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
