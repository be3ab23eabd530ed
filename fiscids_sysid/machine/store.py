"""Keep compiled kernels between runs, in a private folder: FISCIDS_CACHE, or the user's cache."""

import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

logger = logging.getLogger(__name__)


@cache
def _note(folder: Path, fault: str) -> None:
    logger.warning("The kernel cache %s %s. Results are the same; FISCIDS_CACHE names another folder.", folder, fault)


def _is_private(folder: Path) -> bool:
    """Whoever can write in the folder could plant code there."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def kept(key: str, make: Callable[[], bytes]) -> bytes:
    """Return what `make` gave for this key, now or in an earlier run.

    An entry starts with a digest, so a damaged one is never loaded. It appears by a rename, so processes may race.
    """
    folder = Path(os.environ.get("FISCIDS_CACHE") or platformdirs.user_cache_dir("fiscids-sysid")).absolute()
    if not _is_private(folder):
        _note(folder, "is not a private, writable folder, so kernels are not kept")
        return make()
    name = hashlib.sha256(key.encode()).hexdigest()[:32]
    path, draft = folder / f"{name}.o", folder / f"{name}.{os.urandom(8).hex()}"
    with suppress(OSError):
        entry = path.read_bytes()
        if entry[:32] == hashlib.sha256(name.encode() + entry[32:]).digest():
            return entry[32:]
        _note(folder, "held a damaged kernel, which is compiled again")
    made = make()
    try:
        draft.write_bytes(hashlib.sha256(name.encode() + made).digest() + made)
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        if not path.is_file():
            _note(folder, "cannot be written, so kernels are not kept")
    return made
