import platform
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fiscids_sysid import QModel
from fiscids_sysid.model.flow.structures import Shape, basis
from fiscids_sysid.shooting.flow.family import Parameters
from fiscids_sysid.shooting.flow.kernel import Segments, Wiring, interpreted, kernel

SHAPE = Shape("full", 2)
RNG = np.random.default_rng(0)
P = Parameters(0.2 * RNG.normal(size=(3, 12)), np.array([0.1, -0.2]), RNG.normal(size=(2, 2)), np.array([0.3, 0.1]))
XI = 0.5 * RNG.normal(size=(203, 3))


def test_the_kernel_integrates_the_models_flow(dop853):
    model = QModel(np.tensordot(P.theta, basis(SHAPE), 1), P.z0, np.eye(2), np.zeros(2))
    assert_allclose(kernel(SHAPE, 12).ends(P, XI[:9], 4), dop853(model, XI[:9]), atol=1e-11)


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
@pytest.mark.parametrize(
    ("flags", "feature", "lanes"),
    [("-march=x86-64", "sse2", 2), ("-mavx2 -mfma", "avx2", 4), ("-mavx512f", "avx512f", 8)],
)
def test_every_build_agrees_with_the_interpreter(monkeypatch, compiler, flags, feature, lanes):
    cpu = Path("/proc/cpuinfo")
    if platform.machine() != "x86_64" or not cpu.exists() or feature not in cpu.read_text().split():
        pytest.skip(f"this CPU lacks {feature}")
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    monkeypatch.setenv("FISCIDS_COMPILER", compiler)
    monkeypatch.setenv("FISCIDS_ARCH", flags)
    built, reference = kernel(SHAPE, 4), interpreted(SHAPE, 4)
    assert (built.backend, built.lanes) == ("compiled", lanes)
    for ours, theirs in zip(built.gradients(P, XI, 3), reference.gradients(P, XI, 3), strict=True):
        assert_allclose(ours, theirs, atol=1e-13)

    wiring = Wiring(np.array([0, 1, 1]), np.array([1, 1, 3]), 0.2 * np.eye(3), 0.1 * np.ones((2, 3)))
    segments = Segments(XI, XI[:, :2] ** 2, np.array([0, 10, 14, 50, 51 + 3, 90, 203]))
    errors = np.full((2, 203, 2), 0.1)
    for each, own in zip((built, reference), errors, strict=True):
        each.simulate(P, wiring, segments, own, 2)
    assert_allclose(errors[0], errors[1], atol=1e-13)
