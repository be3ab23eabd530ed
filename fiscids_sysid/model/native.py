"""Compile C or C++ source to a shared library, through a private per-user cache.

FISCIDS_COMPILER names the compiler ("none" turns it off), FISCIDS_ARCH the flags that choose the instruction set, and
FISCIDS_CACHE the folder.
"""

import atexit
import ctypes
import hashlib
import logging
import os
import shlex
import shutil
import subprocess
import tempfile
import threading
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import platformdirs

logger = logging.getLogger(__name__)

_FLAGS = ("-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast")
_lock = threading.Lock()


@dataclass(frozen=True)
class _Compiler:
    command: tuple[str, ...]
    identity: str  # its predefined macros, which hold its version and the CPU features that it will use


def _run(command: list[str], source: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, input=source, capture_output=True, encoding="utf-8", errors="replace", check=False)


@cache
def _say_once(reason: str) -> None:
    logger.warning("%s, so a slower path with the same results is used. Install g++ or clang++ for speed.", reason)


@cache
def _find(wanted: str | None, arch: str | None) -> _Compiler | None:
    names = [wanted] if wanted else ["c++", "g++", "clang++"]
    targets = [shlex.split(arch)] if arch is not None else [["-march=native"], ["-mcpu=native"], []]
    for path in filter(None, (shutil.which(name) for name in names if name != "none")):
        for target in targets:
            probe = _run([path, *target, "-x", "c++", "-dM", "-E", "-"], "")
            if probe.returncode == 0:
                return _Compiler((path, *target), "\n".join(sorted(probe.stdout.splitlines())))
    _say_once(
        f"FISCIDS_COMPILER is {wanted!r}, which is no working compiler" if wanted else "No C++ compiler was found"
    )
    return None


@cache
def _folder(wanted: str | None) -> Path:
    """Return the cache folder, or a temporary one if others could plant a library in it or it cannot be written."""
    folder = Path(wanted or platformdirs.user_cache_dir("fiscids-sysid")).absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        shared = hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022)
        if not shared and os.access(folder, os.W_OK):
            return folder
    except OSError:
        pass
    logger.warning("%s is not a private, writable folder, so kernels are not kept. Set FISCIDS_CACHE to one.", folder)
    folder = Path(tempfile.mkdtemp(prefix="fiscids-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def settings() -> tuple[str | None, ...]:
    """Return the environment's choices, for use in the key of anything that keeps a library."""
    return tuple(os.environ.get(f"FISCIDS_{name}") for name in ("COMPILER", "ARCH", "CACHE"))


def build(source: str, language: str = "c", flags: tuple[str, ...] = ("-O2",)) -> Path | None:
    """Return the path of the library compiled from `source`, or None where it cannot be compiled.

    A library's name holds the digest of its bytes, so a damaged one is never loaded. It appears by a rename, so two
    processes that race each see a whole file.
    """
    wanted, arch, cache_folder = settings()
    compiler = _find(wanted, arch)
    if compiler is None:
        return None
    command = [*compiler.command, *_FLAGS, *flags, "-x", language, "-"]
    key = _digest("\0".join([*command, compiler.identity, source]).encode())
    folder = _folder(cache_folder)
    with _lock:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            for path in sorted(folder.glob(f"{key}-*.so")):
                if path.stem == f"{key}-{_digest(path.read_bytes())}":
                    return path
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                draft = Path(scratch) / "library.so"
                done = _run([*command, "-o", str(draft), "-lm"], source)
                if done.returncode == 0:
                    return draft.replace(folder / f"{key}-{_digest(draft.read_bytes())}.so")
            logger.debug("The compiler said: %s", done.stderr)
            _say_once(f"{compiler.command[0]} failed to compile a kernel")
        except OSError as error:
            _say_once(f"A kernel could not be written to {folder} ({error.strerror})")
    return None


def load(source: str, language: str = "c", flags: tuple[str, ...] = ("-O2",)) -> ctypes.CDLL | None:
    """Return the loaded library compiled from `source`, or None where there can be none."""
    path = build(source, language, flags)
    try:
        return None if path is None else ctypes.CDLL(str(path))
    except OSError:
        _say_once("A compiled kernel could not be loaded from the cache folder")
        return None
