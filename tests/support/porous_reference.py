"""Enclosures for voxel media with or without voids, in plain NumPy and SciPy.

Nothing here imports the solver. A voxel of zero conductivity is a void, voxels touch through faces
only, and pieces that no Dirichlet part holds are dropped. On subdivided voxels, a conforming
potential v and an equilibrated flux s enclose the exact u (Prager and Synge):

    |||u - v|||^2 + |A grad u - s|^2 = |A grad v - s|^2,   with |.| the A^-1 norm.

That holds however badly v and s were solved for, so high contrast only widens the enclosures.
`values[i, j, ...]` is in x, y, z order with tensor axes last, and `nodes` are the voxels' edges
along each axis. Data are numbers, or functions of (d, n) coordinates that are polynomials of
degree 1 along each axis on each cell (2 for Dirichlet data).

    low, high = effective(mask, nodes, "periodic")          # (d, d) each
    pair = Grid(mask, nodes, ["xmin"]).solve(source=1)
    low, high = pair.energy_norm
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
import scipy.sparse
from numpy.polynomial import Legendre, Polynomial
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

SIDES = [axis + end for axis in "xyz" for end in ("min", "max")]
_EPS = np.finfo(float).eps
_DEGREE = 2
_REFINEMENTS = 4


def held(mask, parts):
    """The voxels of the mask that are joined by faces to one of these sides."""
    labels = ndimage.label(mask)[0]
    sides = [divmod(SIDES.index(part), 2) for part in parts]
    touching = np.concatenate([np.ravel(labels.take(-end, axis)) for axis, end in sides])
    return np.isin(labels, touching) & (labels > 0)


def conducts(mask, axis, conditions):
    """Whether the effective value along the axis is above zero."""
    ends = SIDES[2 * axis : 2 * axis + 2]
    if conditions == "periodic":
        return _winds(mask, axis)
    if conditions == "linear":
        others = [part for part in SIDES[: 2 * mask.ndim] if part not in ends]
        if others and held(mask, others).any():
            return True
    return bool((held(mask, ends[:1]) & held(mask, ends[1:])).any())


def effective(values, nodes, conditions, parts=2):
    """(d, d) lower and upper ends of the effective tensor's entries; `fixed` gives a diagonal."""
    return enclose_tensor(experiments(values, nodes, conditions, parts), conditions)


def experiments(values, nodes, conditions, parts=2):
    """A pair per axis, for a unit mean gradient or flux along it."""
    dim, pairs = len(nodes), []
    if conditions != "fixed":
        dirichlet = SIDES[: 2 * dim] if conditions == "linear" else []
        grid = Grid(values, nodes, dirichlet, conditions == "periodic", parts)
    for axis in range(dim):
        ends = SIDES[2 * axis : 2 * axis + 2]
        if conditions == "fixed":
            grid = Grid(values, nodes, ends, parts=parts)
        if conditions == "periodic":
            pairs.append(grid.solve(gradient=np.eye(dim)[axis]))
        elif conditions == "flux":
            pairs.append(grid.solve(boundary=dict(zip(ends, (-1, 1), strict=True))))
        else:
            ramp = dict.fromkeys(grid.dirichlet, lambda x, axis=axis: x[axis] - nodes[axis][0])
            pairs.append(grid.solve(boundary=ramp))
    return pairs


def enclose_tensor(pairs, conditions):
    """The energy products of the exact solutions lie below the trial fields', by at most gap^2."""
    volume = pairs[0].grid.volume
    doubt = np.array([pair.imbalance + pair.rounding for pair in pairs])
    trials = [pair.flux if conditions == "flux" else pair.slope for pair in pairs]
    if conditions == "fixed":
        above = np.diag([trial @ trial for trial in trials])
        gap = np.diag([pair.residual @ pair.residual for pair in pairs])
    else:
        above, gap = (np.inner(rows, rows) for rows in (trials, [p.residual for p in pairs]))
    size = np.sqrt(np.diag(above)) + np.sqrt(np.diag(gap)) + doubt
    slack = (np.outer(doubt, size) + np.outer(size, doubt)) / volume
    below, above = (above - gap) / volume, above / volume
    if conditions == "flux":  # these enclose the inverse tensor
        dominant, slack = np.diag(size * (slack @ (1 / size))), 0
        below, above, scales = below - dominant, above + dominant, 1 / np.outer(size, size)
        if np.linalg.eigvalsh(below * scales)[0] <= 0:
            return np.full_like(above, -np.inf), np.full_like(above, np.inf)
        below, above = (np.linalg.inv(matrix * scales) * scales for matrix in (above, below))
    spread = np.sqrt(np.abs(np.diag(above - below)))
    middle, radius = (above + below) / 2, np.outer(spread, spread) / 2 + slack
    low, high = middle - radius, middle + radius
    np.fill_diagonal(low, np.maximum(np.diag(below - slack), 0))
    return low, high


class Grid:
    """Q2 potentials and Raviart-Thomas fluxes on voxels cut into `parts` along each axis.

    Fields are vectors of values at `points`, weighted so that dot products are energy products.
    """

    def __init__(self, values, nodes, dirichlet=(), periodic=False, parts=2):
        self.dim = dim = len(nodes)
        self.dirichlet, self._cell = list(dirichlet), _Cell(dim)
        self.volume = np.prod([x[-1] - x[0] for x in nodes])
        tensors = np.asarray(values, dtype=float)
        if tensors.ndim < dim + 2:
            tensors = tensors.reshape(*tensors.shape[:dim], -1, 1) * np.eye(dim)
        mask = tensors[..., 0, 0] > 0
        kept = np.kron(held(mask, dirichlet) if dirichlet else mask, np.ones([parts] * dim, bool))
        index = np.argwhere(kept)
        voxel, within = np.divmod(index, parts)
        self._sizes = np.transpose([np.diff(x)[voxel[:, a]] / parts for a, x in enumerate(nodes)])
        self._corners = np.transpose([x[voxel[:, a]] for a, x in enumerate(map(np.array, nodes))])
        self._corners = self._corners + within * self._sizes
        self._volumes = self._sizes.prod(axis=1)
        self.points = self._place(self._cell.points)
        self.tensors = tensors[tuple(voxel.T)]

        metric = self.tensors * self._volumes[:, None, None]
        metric = metric / (self._sizes[:, :, None] * self._sizes[:, None])
        self._root = np.linalg.cholesky(metric)
        self._inverse_root = np.linalg.inv(self._root)
        self._resistance = (self._inverse_root**2).sum()  # above that of any path through cells
        self._precision = 8 * _EPS * max(np.abs(x).max() / np.diff(x).min() for x in nodes)

        numbers = np.full(kept.shape, -1)
        numbers[kept] = range(len(index))
        self._outer = np.stack([index == 0, index == np.add(kept.shape, -1)], 2)
        self._outer = self._outer.reshape(len(index), 2 * dim) & (not periodic)
        self._pairs = []
        for axis in range(dim):
            after = np.roll(numbers, -1, axis)[kept]
            joined = (after >= 0) & ~self._outer[:, 2 * axis + 1]
            self._pairs.append((np.flatnonzero(joined), after[joined]))
        self._is_dirichlet = self._outer & np.isin(SIDES[: 2 * dim], self.dirichlet)
        pieces = _groups(len(index), self._pairs)
        self._pinned = np.unique(pieces, return_index=True)[1][: 0 if dirichlet else None]
        self._prepare_potentials(metric)
        self._prepare_fluxes(self._inverse_root.mT @ self._inverse_root)

    def solve(self, source=0, boundary=None, gradient=None):
        """`boundary` gives u on the Dirichlet parts and (A grad u) . n on others, by default 0.

        With periodic sides, u is `gradient` . x plus a periodic function.
        """
        cell, count = self._cell, len(self._sizes)
        f = _sample(source, self.points) * cell.weights * self._volumes[:, None]
        load, values = f @ cell.values, np.zeros(self._potentials.size)
        tractions = np.zeros((count, 2 * self.dim, cell.face_tests.shape[1]))
        for part, datum in (boundary or {}).items():
            side = SIDES.index(part)
            at = self._outer[:, side]
            if part in self.dirichlet:
                on = cell.face_nodes[side]
                values[self._dofs[at][:, on]] = _sample(datum, self._place(cell.nodes[on])[at])
            else:
                areas = (self._volumes / self._sizes[:, side // 2])[at, None]
                g = _sample(datum, self._place(cell.face_points[side])[at])
                load[at] += (g * areas * cell.face_weights) @ cell.face_values[side]
                tractions[at, side] = (g * areas * cell.face_weights) @ cell.face_tests
        load = self._potentials.gather(load)
        mean = np.zeros(self.dim) if gradient is None else gradient
        background = self.weigh(np.broadcast_to(mean, self.points.shape))
        values = self._minimise(values, load, background)
        slope = self._slope(values) + background
        flux, excess = self._equilibrate(slope, -f @ cell.tests, self._fluxes.gather(tractions))
        # What is out of balance could be led away along any path; 4 covers the higher moments.
        imbalance = 4 * excess * np.sqrt(self._resistance)
        # The last digits of the voxels' widths, of f and g, and of the Dirichlet data.
        gross = np.linalg.norm([slope, background]) + np.abs(load).sum() * self._resistance**0.5
        last_place = 4 * _EPS * np.abs(values).max(initial=0)
        rounding = self._precision * gross + last_place * np.sqrt(self._held_stiffness)
        return Pair(self, values, load, slope, flux, imbalance, rounding)

    def weigh(self, gradient):
        """The field of (cells, points, d) values of a gradient."""
        return self._weighted((gradient * self._sizes[:, None]) @ self._root)

    def nearest_potential(self, field):
        """The nodal values and the field of the projection on potentials with no Dirichlet data."""
        zero = np.zeros(self._potentials.size)
        values = self._minimise(zero, zero, -field)
        return values, self._slope(values)

    def _place(self, local):
        return self._corners[:, None] + local * self._sizes[:, None]

    def _weighted(self, vectors):
        return (vectors * np.sqrt(self._cell.weights)[:, None]).ravel()

    def _moments(self, field, roots, table):
        vectors = self._weighted(field.reshape(self.points.shape) @ roots)
        return vectors.reshape(-1, table.shape[0]) @ table

    def _prepare_potentials(self, metric):
        """Cells share a node only through a chain of common faces, which splits it at a pinch."""
        cell = self._cell
        local = np.arange(len(metric) * len(cell.nodes)).reshape(-1, len(cell.nodes))
        links = [
            (local[a][:, cell.face_nodes[2 * axis + 1]], local[b][:, cell.face_nodes[2 * axis]])
            for axis, (a, b) in enumerate(self._pairs)
        ]
        self._dofs = _groups(local.size, links).reshape(local.shape)
        fixed = self._is_dirichlet @ np.array(cell.face_nodes)
        fixed[self._pinned, 0] = True
        blocks = np.tensordot(metric, cell.products(cell.slopes), 2)
        self._potentials = _System(blocks, self._dofs, self._dofs[fixed])
        self._held_stiffness = np.einsum("cii->ci", blocks)[fixed].sum()

    def _slope(self, values):
        nodal = values[self._dofs]
        slopes = (nodal - nodal[:, :1]) @ self._cell.slopes.T  # so that constants give no rounding
        return self._weighted(slopes.reshape(self.points.shape) @ self._root)

    def _minimise(self, values, load, background):
        for _ in range(_REFINEMENTS):
            work = self._moments(self._slope(values) + background, self._root.mT, self._cell.slopes)
            values = values + self._potentials.solve(load - self._potentials.gather(work))
        return values

    def _prepare_fluxes(self, inverse_metric):
        """The hybrid form: fluxes are local to cells, and multipliers on faces join them."""
        cell, per_face = self._cell, self._cell.face_tests.shape[1]
        self._inverse_mass = np.linalg.inv(
            np.tensordot(inverse_metric, cell.products(cell.fluxes), 2)
        )
        spread = self._inverse_mass @ cell.divergence.T
        self._lift = spread @ np.linalg.inv(cell.divergence @ spread)
        self._response = (self._inverse_mass - self._lift @ spread.mT) @ cell.normals.T
        faces = np.arange(self._outer.size).reshape(self._outer.shape)
        for axis, (a, b) in enumerate(self._pairs):
            faces[b, 2 * axis] = faces[a, 2 * axis + 1]
        faces = np.unique(faces, return_inverse=True)[1].reshape(faces.shape)
        dofs = faces[..., None] * per_face + np.arange(per_face)
        self._open = dofs[self._is_dirichlet].ravel()
        fixed = np.append(self._open, dofs[self._pinned, 0, 0])
        rows = dofs.reshape(-1, len(cell.normals))
        self._fluxes = _System(cell.normals @ self._response, rows, fixed)

    def _equilibrate(self, slope, divergence, tractions):
        """The balanced flux nearest to A grad v, and the sum of what it leaves unbalanced."""
        cell = self._cell

        def jumps(flux):
            missing = tractions - self._fluxes.gather(flux @ cell.normals.T)
            missing[self._open] = 0
            return missing

        flux = np.matvec(self._inverse_mass, self._moments(slope, self._inverse_root, cell.fluxes))
        for _ in range(_REFINEMENTS):
            flux += np.matvec(self._lift, divergence - flux @ cell.divergence.T)
            flux += np.matvec(self._response, self._fluxes.solve(jumps(flux))[self._fluxes.dofs])
        excess = np.abs(divergence - flux @ cell.divergence.T).sum() + np.abs(jumps(flux)).sum()
        vectors = (flux @ cell.fluxes.T).reshape(self.points.shape)
        return self._weighted(vectors @ self._inverse_root.mT), excess


@dataclass(frozen=True, eq=False)
class Pair:
    """A potential and a flux. Each answer is a (low, high) that holds for the exact solution.

    A flux in exact balance lies within `imbalance` of this one. `rounding` estimates how far the
    last digits of the input can move the exact solution, in the energy norm.
    """

    grid: Grid
    values: np.ndarray
    load: np.ndarray
    slope: np.ndarray
    flux: np.ndarray
    imbalance: float
    rounding: float

    @property
    def residual(self):
        return self.flux - self.slope

    @property
    def gap(self):
        return np.linalg.norm(self.residual) + self.imbalance

    @property
    def energy_norm(self):
        return self.error(np.zeros(self.grid.points.shape))

    def error(self, gradient):
        """|||u - w|||, from (cells, points, d) values of the gradient of a broken Q2 function w.

        With z = u - v and d = v - w, its square is |d|^2 + 2 B(d, z) + |z|^2. The residual gives
        B(., z) on the part of d that the grid holds, and |z| <= gap bounds it on the rest.
        """
        difference = self.slope - self.grid.weigh(gradient)
        values, part = self.grid.nearest_potential(difference)
        rest, gap = np.linalg.norm(difference - part), self.gap
        known = difference @ difference + 2 * (self.load @ values - self.slope @ part)
        worst = min(rest, gap)
        low = np.sqrt(max(known - 2 * rest * worst + worst**2, 0))
        high = np.sqrt(max(known + 2 * rest * gap + gap**2, 0))
        # And u lies on the hypercircle, whose diameter joins the potential to the flux.
        centre = np.linalg.norm(difference + self.residual / 2)
        radius = (gap + self.imbalance) / 2
        return max(low, centre - radius) - self.rounding, min(high, centre + radius) + self.rounding

    def mean(self, box):
        """The mean of u over what conducts and is held in a box of whole cells."""
        grid = self.grid
        inside = ((grid.points >= box[0]) & (grid.points <= box[1])).all(axis=2)
        density = inside / (inside[:, 0] @ grid._volumes)
        adjoint = grid.solve(lambda _: density.ravel())
        value = adjoint.load @ self.values + self._work(adjoint)
        return self._corrected(value, adjoint, 1, 16 * _EPS * np.abs(self.values).max())

    def flux_through(self, part):
        """The integral of (A grad u) . n over a Dirichlet part that touches no other."""
        adjoint = self.grid.solve(boundary={part: 1})
        slack = self.grid._precision * np.abs(self.load).sum()
        return self._corrected(-self._work(adjoint), adjoint, -1, slack)

    def _work(self, adjoint):
        return self.load @ adjoint.values - self.slope @ adjoint.slope

    def _corrected(self, value, adjoint, sign, slack):
        """The product of the two errors is within half that of the gaps of half the residuals'."""
        centre = value + sign * (self.residual @ adjoint.residual) / 2
        radius = (self.gap + self.imbalance) * (adjoint.gap + adjoint.imbalance) / 2
        radius += self.rounding * (np.linalg.norm(adjoint.slope) + adjoint.gap) + slack
        return centre - radius, centre + radius


class _Cell:
    """Tables on the unit cube. Those of vectors have a row per point and component."""

    def __init__(self, dim):
        self.dim = dim
        x, w = np.polynomial.legendre.leggauss(_DEGREE + 1)
        x, w, nodes = (x + 1) / 2, w / 2, np.linspace(0, 1, _DEGREE + 1)
        lagrange = [Polynomial(c) for c in np.linalg.inv(np.vander(nodes, increasing=True)).T]
        legendre = [Legendre.basis(n, [0, 1]) * np.sqrt(2 * n + 1) for n in range(_DEGREE + 1)]

        def table(functions, at=x, order=0):
            return np.transpose([function.deriv(order)(np.array(at)) for function in functions])

        def along(axis, special, usual):
            return reduce(np.kron, [special if a == axis else usual for a in range(dim)])

        def vectors(components):
            return np.stack(components, axis=1).reshape(len(self.points) * dim, -1)

        def own_columns(axis, block):
            return np.kron(np.eye(dim)[axis], block)

        shapes, tests, axes = table(lagrange), table(legendre[:-1]), range(dim)
        sides = list(product(axes, (0.0, 1.0)))
        self.nodes, self.points = (np.array(list(product(p, repeat=dim))) for p in (nodes, x))
        self.weights, self.face_weights = along(0, w, w), along(0, np.ones(1), w)
        self.values, self.tests = along(0, shapes, shapes), along(0, tests, tests)
        self.slopes = vectors([along(a, table(lagrange, order=1), shapes) for a in axes])
        self.fluxes = vectors([own_columns(a, along(a, table(legendre), tests)) for a in axes])
        rates = np.hstack([along(a, table(legendre, order=1), tests) for a in axes])
        self.divergence = (self.tests.T * self.weights) @ rates
        self.face_nodes = [self.nodes[:, a] == end for a, end in sides]
        self.face_points = [
            np.array(list(product(*[[end] if b == a else x for b in axes]))) for a, end in sides
        ]
        self.face_values = [along(a, table(lagrange, [end]), shapes) for a, end in sides]
        self.face_tests = along(0, np.ones((1, 1)), tests)
        outward = [
            (2 * end - 1) * own_columns(a, along(a, table(legendre, [end]), tests))
            for a, end in sides
        ]
        self.normals = np.vstack([(self.face_tests.T * self.face_weights) @ n for n in outward])

    def products(self, table):
        """(d, d, n, n) integrals of the products of the functions' components."""
        table = table.reshape(len(self.points), self.dim, -1)
        return np.einsum("q,qai,qbj->abij", self.weights, table, table)


class _System:
    """A definite matrix, assembled from cells' blocks and factorised without its fixed unknowns."""

    def __init__(self, blocks, dofs, fixed):
        self.dofs, self.size = dofs, dofs.max(initial=-1) + 1
        self._free = np.setdiff1d(np.arange(self.size), fixed)
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
        entries = (blocks.ravel(), (rows.ravel(), columns.ravel()))
        matrix = scipy.sparse.csc_array(entries, (self.size,) * 2)[self._free][:, self._free]
        # Rounding alone can make it singular at high contrast; refinement takes the shift out.
        matrix.setdiag(matrix.diagonal() * (1 + 4 * _EPS))
        self._factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def gather(self, local):
        return np.bincount(self.dofs.ravel(), local.ravel(), self.size).astype(float)

    def solve(self, right):
        solution = np.zeros(self.size)
        solution[self._free] = self._factors.solve(right[self._free])
        return solution


def _sample(datum, points):
    flat = points.reshape(-1, points.shape[-1])
    values = datum(flat.T) if callable(datum) else datum
    return (values * np.ones(len(flat))).reshape(points.shape[:-1])


def _groups(count, links):
    first, second = (np.concatenate([np.ravel(link[end]) for link in links]) for end in (0, 1))
    graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1]


def _winds(mask, axis):
    """Whether a walk through the periodic medium can reach a copy of its start along the axis."""
    steps = np.vstack([np.eye(mask.ndim, dtype=int), -np.eye(mask.ndim, dtype=int)])
    reached = {}
    for start in np.argwhere(mask):
        front = [] if tuple(start) in reached else [start]
        while front:
            at = front.pop()
            voxel = tuple(at % mask.shape)
            if voxel in reached:
                if reached[voxel] != at[axis]:
                    return True
            elif mask[voxel]:
                reached[voxel] = at[axis]
                front.extend(at + steps)
    return False
