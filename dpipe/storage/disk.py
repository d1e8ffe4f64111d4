"""Changes to a local disk that a crash cannot leave half made."""

import os
import uuid
from pathlib import Path


def write_whole(path: Path, data: bytes, only_new: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if not only_new:
            draft.replace(path)
            return
        try:
            os.link(draft, path)
        except OSError:  # the file exists, and this raises too, or the disk has no hard links
            with path.open("xb") as stream:
                stream.write(data)
    finally:
        draft.unlink(missing_ok=True)


def remove_tree(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        for child in path.iterdir():
            remove_tree(child)
        path.rmdir()
    else:
        path.unlink(missing_ok=True)
