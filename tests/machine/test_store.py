import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fiscids_sysid.machine import compiled

FLOW = """
import numpy as np
from fiscids_sysid import QModel
from fiscids_sysid.machine import lanes
print(lanes(), *QModel([[[1, 0, 1]]], [0], [[1]], [0])(np.linspace(-1, 1, 37)))
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FISCIDS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def times(factor):
    def write(code, x):
        x[0] = factor * x[0]

    x = np.array([2.0])
    compiled(write, "*")(x)
    return x[0]


def test_a_kernel_is_compiled_once_into_a_private_folder(cache):
    assert times(3) == 6
    (entry,) = cache.iterdir()
    made = entry.stat()
    assert (times(3), times(4)) == (6, 8)
    assert (entry.stat().st_ino, len(list(cache.iterdir()))) == (made.st_ino, 2)
    assert os.name == "nt" or cache.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("kept", [0, 32, 200])
def test_a_damaged_entry_costs_one_note_and_is_replaced(cache, caplog, kept):
    times(3)
    (entry,) = cache.iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(whole[:kept])
    assert (times(3), times(3)) == (6, 6)
    assert entry.read_bytes() == whole
    assert caplog.text.count("a damaged kernel") == 1


def test_a_folder_that_cannot_be_made_costs_one_note(cache, caplog):
    cache.write_text("a file")
    assert (times(3), times(4)) == (6, 8)
    assert caplog.text.count("not kept") == 1


def test_an_entry_that_cannot_be_written_costs_one_note_and_leaves_no_draft(cache, caplog):
    times(3)
    (entry,) = cache.iterdir()
    entry.unlink()
    entry.mkdir()
    assert (times(3), times(3)) == (6, 6)
    assert (caplog.text.count("cannot be written"), list(cache.iterdir())) == (1, [entry])


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(cache, caplog):
    cache.mkdir()
    cache.chmod(0o777)
    assert times(3) == 6
    assert not list(cache.iterdir())
    assert "not a private" in caplog.text


def test_racing_processes_need_no_compiler_and_agree_on_any_instruction_set(cache):
    bare = os.environ | {"PATH": "", "FISCIDS_COMPILER": "none"}
    racers = [
        subprocess.Popen([sys.executable, "-c", FLOW], stdout=subprocess.PIPE, env=bare | {"FISCIDS_ARCH": flags})
        for flags in ("-march=x86-64", "-march=x86-64", "-mavx2 -mfma -mnonsense")
    ]
    found = np.array([racer.communicate()[0].split() for racer in racers], float)
    assert found[0, 0] == 2
    assert_allclose(found[:, 1:], np.tile(np.tan(np.linspace(-1, 1, 37)), (3, 1)), rtol=1e-13, atol=1e-15)
