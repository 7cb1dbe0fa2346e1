"""Write a file either whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def writing(path: Path, *, replace: bool = True, private: bool = False) -> Iterator[IO[bytes]]:
    """Open a hidden draft that takes the name `path` only once it is whole and on disk.

    Args:
        path: The file's name, which is also the one that any `OSError` gives.
        replace: If False, a file that is there first stays, and the draft is dropped.
        private: Whether only this user may read and write it.
    """
    draft, mode = path.with_name(f".jqvp-{uuid.uuid4().hex}.tmp"), 0o600 if private else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if path.exists() and not private:
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if replace:
            draft.replace(path)
        else:
            _publish(draft, path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _publish(draft: Path, path: Path) -> None:
    with suppress(FileExistsError):
        try:
            os.link(draft, path)
        except OSError:  # The name is taken, or this disk has no links. Then reserve the name.
            path.touch(exist_ok=False)
            draft.replace(path)
