import ctypes
import os
import shutil
import subprocess
import sys

import pytest

from fiscids_sysid.model import native

SOURCE = "int answer(void) { return 42; }"
needs_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FISCIDS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@needs_compiler
def test_a_library_is_compiled_once_into_a_private_folder(cache):
    path = native.build(SOURCE)
    made = path.stat().st_mtime_ns
    assert native.build(SOURCE).stat().st_mtime_ns == made
    assert native.build(SOURCE + " ") != path
    assert cache.stat().st_mode & 0o077 == 0


@needs_compiler
def test_a_damaged_library_is_built_again(cache):
    path = native.build(SOURCE)
    path.write_bytes(path.read_bytes()[:500])
    assert native.load(SOURCE).answer() == 42


@needs_compiler
def test_racing_processes_each_get_a_whole_library(cache):
    script = f"from fiscids_sysid.model import native; print(native.load({SOURCE!r}).answer())"
    racers = [subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) for _ in range(3)]
    assert [racer.communicate()[0].strip() for racer in racers] == [b"42"] * 3


@needs_compiler
@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(cache, caplog):
    cache.mkdir()
    cache.chmod(0o777)
    assert ctypes.CDLL(str(native.build(SOURCE))).answer() == 42
    assert not list(cache.iterdir())
    assert "not a private" in caplog.text


def test_a_missing_compiler_is_mentioned_once(monkeypatch, caplog):
    monkeypatch.setenv("FISCIDS_COMPILER", "no-such-compiler")
    assert native.load(SOURCE) is None
    assert native.load(SOURCE + " ") is None
    assert caplog.text.count("slower path") == 1
