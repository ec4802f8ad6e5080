"""Stored files: written so that a crash leaves the old one whole, and marked with a version."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ecosim.basics.errors import ConfigurationError


def existing_file(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ConfigurationError(f"Expected the path of a file, not {path!r:.60}.")
    if not (found := Path(path).expanduser()).is_file():
        raise ConfigurationError(f'There is no file "{path}".')
    return found


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete and on disk."""
    if not path.parent.is_dir():
        raise ConfigurationError(f'There is no folder "{path.parent}" to write {path.name} in.')
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Delete what a killed process left of its attempts to write `path`."""
    for draft in path.parent.glob(f".{path.name}.*.tmp"):
        draft.unlink(missing_ok=True)


def check_format(path: Path, header: bytes, name: str, newest: int) -> dict[str, Any]:
    """The JSON header of a stored file, if it is of this format and of a version that is known."""
    try:
        found = json.loads(header)
        version = int(found["version"]) if found["format"] == name else None
    except (ValueError, KeyError, TypeError):
        version = None
    if version is None:
        raise ConfigurationError(f'{path} is damaged, or is no "{name}" checkpoint.')
    if version > newest:
        raise ConfigurationError(
            f"{path} has format version {version}, but this ecosim reads up to "
            f"{newest}. Upgrade it."
        )
    return dict(found)
