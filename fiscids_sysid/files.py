"""Writing a file so that a crash or a full disk leaves the earlier one whole."""

import os
import secrets
import shutil
from pathlib import Path

from fiscids_sysid.errors import InputError


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write `content` (text as UTF-8) beside `path`, flush it to the disk, and rename it into place."""
    target = Path(path).resolve()
    data = content.encode() if isinstance(content, str) else content
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device must be written to, not replaced.
            Path(path).write_bytes(data)
            return
        try:
            with draft.open("xb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Choose a file in a folder that exists, is writable and has space."
        ) from error


def joined_names(name: str) -> list[str]:
    """Return the files that "a.csv+b.csv" means. A name that a file has is that file, with or without a plus."""
    parts = name.split("+")
    # These functions never raise, where a Path's would on a name that is too long.
    exists = [os.path.exists(os.path.expanduser(each)) for each in (name, *parts)]  # noqa: PTH110, PTH111
    return parts if not exists[0] and all(parts) and any(exists[1:]) else [name]
