"""The integrals of the singular functions, against closed forms and plain quadrature."""

from dataclasses import replace
from functools import reduce
from itertools import pairwise, product

import numpy as np
import pytest

from msfem_dolfinx.sharpen.lines import HAT, Factor, orthonormal
from msfem_dolfinx.sharpen.series import Functions, Series
from msfem_dolfinx.sharpen.singular import Levels, corner_series, edge_series


def functions(dim, series, mirrors=None):
    mirrors = mirrors or [0] * len(series)
    return Functions.of(dim, [(own, m, 1) for own, m in zip(series, mirrors, strict=True)])


def energies(dim, series, weights=None):
    slopes = (functions(dim, [own.slope(axis) for own in series]) for axis in range(dim))
    return sum(w * own.integrals(own) for w, own in zip(weights or [1] * dim, slopes, strict=True))


@pytest.mark.parametrize("power", [1e-3, 1e-5])
@pytest.mark.parametrize("stretch", [1, 1 / 40])
def test_a_contact_has_the_energies_of_r_to_the_p(power, stretch):
    """On a quadrant, those of r^p and of r^p (1 - 4 angle / pi). No function has less."""
    levels = Levels.of((1.0, stretch))
    halves = [edge_series(levels, axis, 1 - axis, power, None, True) for axis in (0, 1)]
    found = energies(2, [*halves, Series({(HAT, HAT): 1.0})], [stretch, 1 / stretch])
    even, odd = np.array([1, 1, -1]), np.array([1, -1, 0])
    assert 0.99 < even @ found @ even / (power * np.pi / 4) < 1.02
    assert 0.99 < odd @ found @ odd / (4 / np.pi / power) < 1.02 + 100 * power


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_rest_of_an_endless_series_is_what_more_terms_would_add(dim):
    def halves(count):
        levels = Levels((1.0,) * dim, count)
        return [edge_series(levels, a, 1 - a, p, None, True) for a, p in [(0, 0.15), (1, 0.2)]]

    short, long = halves(32), [replace(own, last={}) for own in halves(110)]
    exact = energies(dim, long)
    assert energies(dim, short) == pytest.approx(exact, rel=1e-9)
    assert energies(dim, [replace(own, last={}) for own in short]) != pytest.approx(exact, rel=1e-6)


def test_the_slope_on_a_tiny_box_integrates_to_the_difference_of_the_values():
    """The box is so small that the terms beyond the listed ones matter."""
    short, long = (edge_series(Levels((1.0, 1.0), n), 0, 1, 0.01, None, True) for n in (32, 70))
    spans = np.array([[[0.0, 0.0]], [[1e-11, 1e-11]]])
    given = 0, spans, np.ones((1, 1, 1)), [[0]]
    found, exact = (functions(2, [s.slope(0), s.slope(1)]).work(*given)[0] for s in (short, long))
    assert found == pytest.approx(exact, rel=1e-7)
    y, weights = np.polynomial.legendre.leggauss(60)
    points = 1e-11 * np.column_stack([np.ones(60), (1 + y) / 2])
    assert exact[0, 0] == pytest.approx(functions(2, [long]).at(points)[0] @ weights / 2, rel=1e-9)


def test_corners_sum_to_the_hat_and_cones_to_a_corner():
    levels, points = Levels.of((1.0, 0.2, 0.01)), np.random.default_rng(0).random((50, 3)) ** 8
    corners = functions(3, [corner_series(levels, axis) for axis in range(3)]).at(points)
    assert corners.sum(axis=0) == pytest.approx((1 - points).prod(axis=1), abs=1e-14)
    cones = functions(3, [edge_series(levels, a, 2 - a, 1e-12, None, True) for a in (0, 2)])
    away = points[:, [0, 2]].min(axis=1) > 1e-9
    assert cones.at(points).sum(axis=0)[away] == pytest.approx(corners[1, away], abs=1e-6)


def shallow(dim):
    """Series that a plain rule resolves, and some of their mirror images."""
    levels, line = Levels((1.0, 0.5, 1.0)[:dim], 2), Factor("legendre", 1)
    series = [replace(edge_series(levels, 1, 0, 0.3, None, True), last={})]
    series += [Series({(Factor("bubble", 2), HAT, line)[:dim]: 2.0})]
    if dim == 3:
        series += [corner_series(levels, 1), edge_series(levels, 2, 0, 0.5, line, False)]
    return 2 * series, np.random.default_rng(dim).integers(2**dim, size=2 * len(series)).tolist()


@pytest.mark.parametrize("dim", [2, 3])
def test_integrals_and_moments_are_those_of_the_values(dim):
    series, mirrors = shallow(dim)
    x, weights = np.polynomial.legendre.leggauss(24)
    points = np.array(list(product((1 + x) / 2, repeat=dim)))
    weights = reduce(np.kron, [weights / 2] * dim)
    whole, slopes = (functions(dim, own, mirrors) for own in (series, [s.slope(1) for s in series]))
    values, step = whole.at(points), 1e-6 * np.eye(dim)[1]
    signs = np.where(np.array(mirrors) & 2, -1, 1)[:, None]
    differences = (whole.at(points + step) - whole.at(points - step)) / 2e-6
    assert np.abs(signs * slopes.at(points) - differences).max() < 1e-7
    assert whole.integrals(slopes) == pytest.approx(
        values * weights @ slopes.at(points).T, abs=1e-13
    )
    tests = reduce(np.kron, [orthonormal(2, (1 + x) / 2)] * dim)
    assert whole.moments(2) == pytest.approx(values * weights @ tests, abs=1e-13)
    for axis, end in np.ndindex(dim, 2):
        on_face = np.where(np.arange(dim) == axis, end, points[::97])
        found = whole.trace(axis, end).at(np.delete(on_face, axis, axis=1))
        assert found == pytest.approx(whole.at(on_face), abs=1e-14)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_parts_of_one_polynomial_sum_to_its_moments(dim):
    cone = edge_series(Levels.of((1.0,) * dim), 0, 1, 0.05, None, True)
    slopes = functions(dim, [cone.slope(0), cone.slope(1)], [0, 3])
    whole, (x, weights) = (
        np.random.default_rng(0).normal(size=3**dim),
        np.polynomial.legendre.leggauss(3),
    )
    cuts = ([0, 0.3, 0.31, 1], [0, 1e-5, 0.999, 1], [0, 0.2, 1])[:dim]
    spans = np.array(list(product(*map(pairwise, cuts)))).transpose(2, 0, 1)

    def restriction(start, end):
        t = (1 + x) / 2
        outer = orthonormal(2, start + (end - start) * t).T * weights / 2
        return outer @ orthonormal(2, t) * (end - start) ** 0.5

    fields = [[whole @ reduce(np.kron, map(restriction, *box))] for box in spans.swapaxes(0, 1)]
    work = slopes.work(2, spans, np.array(fields), np.array_split(np.arange(len(fields)), [4, 5]))
    assert work.sum(axis=0)[:, 0] == pytest.approx(slopes.moments(2) @ whole, abs=1e-12)
