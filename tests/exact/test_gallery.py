import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from fiscids_sysid import InputError
from fiscids_sysid.exact import gallery


@pytest.mark.parametrize("n", [1, 2, 4])
def test_example_1_takes_n_plus_one_states(n):
    draw = np.random.default_rng(n)
    root, b, points = draw.normal(size=(n, n)), draw.normal(size=n), draw.uniform(-1, 1, (10, n))
    A = -(root + root.T) / 2
    rep = gallery.gaussian(A, b, 1.5)
    assert rep.n_states == n + 1
    assert rep.verify().proved
    assert_allclose(rep.to_model()(points), 1.5 * np.exp(((points @ A) * points).sum(1) / 2 + points @ b), rtol=1e-10)


def test_example_1_needs_a_symmetric_matrix():
    with pytest.raises(InputError, match="symmetric"):
        gallery.gaussian([[1, 2], [3, 4]])


def test_the_snapshots_rise_to_the_gaussians_peak():
    axes = gallery.plot_gaussian()
    heights = [panel.collections[0].get_array() for panel in axes]
    plt.close("all")
    assert_allclose(heights[0], 1)
    assert_allclose(heights[-1].max(), np.exp(0.5), rtol=0.02)


def test_example_2_has_the_papers_matrices():
    construction = gallery.logarithm()
    a0, a1, a2, z1, z2, z3, z4, z5, z6 = sp.symbols("a0:3 z1:7")
    slope = a1 + 2 * a2 * z1
    F_Q = [
        1,
        a1 * z3 + 2 * a2 * z4,
        -a1 * z5 - 2 * a2 * z6,
        z3 - a1 * z1 * z5 - 2 * a2 * z1 * z6,
        -2 * a1 * z3 * z5 - 4 * a2 * z3 * z6,
        z5 - 2 * a1 * z4 * z5 - 4 * a2 * z4 * z6,
    ]
    assert construction.dimensions == (2, 3, 6)
    assert list(construction.rational.F) == [1, slope / (a0 + a1 * z1 + a2 * z1**2)]
    assert list(construction.polynomial.F) == [1, sp.expand(slope * z3), sp.expand(-slope * z3**2)]
    assert list(construction.quadratic.F) == F_Q
    assert list(construction.quadratic.z0) == [0, sp.log(a0), 1 / a0, 0, 1 / a0**2, 0]
    assert list(construction.quadratic.h) == [z2]
    assert construction.quadratic.verify().proved


def test_example_2_ends_at_the_logarithm():
    x = np.linspace(-3, 3, 13)
    assert_allclose(gallery.logarithm(2, 1, 1).quadratic.to_model()(x), np.log(2 + x + x**2), rtol=1e-10)


def test_lemma_2_matches_its_quadrature():
    points = [(share * np.e * x2, x2) for share in (0.01, 0.3, 0.7, 0.99) for x2 in (0.05, 0.5, 0.95)]
    expected = [gallery.transcendental_solution(*point) for point in points]
    assert_allclose(gallery.transcendental().to_model()(points), expected, rtol=1e-10)
    assert gallery.transcendental().verify(gallery.transcendental_solution)


def test_lemma_2_has_a_solution_on_its_own_set_only():
    with pytest.raises(InputError, match="holds for"):
        gallery.transcendental_solution(2, 0.5)
