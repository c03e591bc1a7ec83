/* Two-point fluxes between voxels, and the passes of conjugate gradients on them. */
#include <math.h>

#include "links.h"

/* Each voxel's net outflow, or the sum or the largest of the values' sizes on its faces. */
void over_faces(const Grid *grid, Index how, const double *values, double *results) {
  const Lattice lattice = *grid->lattice;
  for (Index voxel = 0; voxel < lattice.voxels; voxel++) {
    const int32_t *slot = slot_of(&lattice, voxel, 1);
    double result = 0;
    for (int axis = 0; axis < lattice.dim; axis++) {
      const double *faces = values + axis * lattice.slots;
      double below = faces[*slot], above = faces[slot[lattice.strides[axis]]];
      double larger = fabs(above) > fabs(below) ? fabs(above) : fabs(below);
      if (how == NET) result += above - below;
      else if (how == GROSS) result += fabs(above) + fabs(below);
      else if (larger > result) result = larger;
    }
    results[voxel] = result;
  }
}

/* Of the conducting voxels' faces across an axis, from the resistances of the half voxels. */
void in_series(const Lattice *lattice, Index axis, const double *resistances,
               double *transmissibility) {
  Index step = lattice->strides[axis];
  for (Index voxel = 0; voxel < lattice->voxels; voxel++) {
    const int32_t *slot = slot_of(lattice, voxel, 1);
    transmissibility[slot[0]] = 1 / (resistances[slot[0]] + resistances[slot[-step]]);
    transmissibility[slot[step]] = 1 / (resistances[slot[step]] + resistances[slot[0]]);
  }
}

/* The fluxes T (phi above - phi below + force) through those faces. Returns the energy of the
   lower ones. */
double two_point_fluxes(const Grid *grid, Index axis, const double *phi, bool is_forced,
                        const double *forces, double *fluxes) {
  const Lattice lattice = *grid->lattice;
  const double *transmissibility = grid->transmissibility + axis * lattice.slots;
  Index step = lattice.strides[axis];
  double energy = 0;
  for (Index voxel = 0; voxel < lattice.voxels; voxel++) {
    const int32_t *slot = slot_of(&lattice, voxel, 1);
    for (Index face = 0; face <= step; face += step) {
      double drop = phi[slot[face]] - phi[slot[face - step]] + (is_forced ? forces[slot[face]] : 0);
      fluxes[slot[face]] = transmissibility[slot[face]] * drop;
      if (!face) energy += fluxes[slot[face]] * drop;
    }
  }
  return energy;
}

INLINE double product_in(int dim, const Grid *grid, const double *restrict p, double *restrict q) {
  const Lattice lattice = *grid->lattice;
  double energy = 0;
  for (Index voxel = 0; voxel < lattice.voxels; voxel++) {
    const int32_t *slot = slot_of(&lattice, voxel, 1);
    double own = p[*slot], outflow = 0;
    for (int axis = 0; axis < dim; axis++) {
      const double *faces = grid->transmissibility + axis * lattice.slots;
      /* Along the last axis a neighbour has the next slot, unless it is void. */
      Index below = axis == dim - 1 ? *slot - 1 : slot[-lattice.strides[axis]];
      Index above = axis == dim - 1 ? *slot + 1 : slot[lattice.strides[axis]];
      outflow += faces[*slot] * (own - p[below]) + faces[above] * (own - p[above]);
    }
    q[voxel] = outflow;
    energy += outflow * own;
  }
  return energy;
}

/* q = K p, the sum of T (p - p beyond) over a voxel's links. Returns this rank's share of p . q. */
double two_point_product(const Grid *grid, const double *p, double *q) {
  const Lattice *lattice = grid->lattice;
  double energy = lattice->dim == 3 ? product_in(3, grid, p, q) : product_in(lattice->dim, grid, p, q);
  for (Index link = 0; link < grid->contacts; link++) {
    Index voxel = grid->contact_ends[2 * link], other = grid->contact_ends[2 * link + 1];
    double own = p[lattice->slot_at[lattice->places[voxel]]];
    double outflow = grid->contact_transmissibility[link] * (own - p[other]);
    q[voxel] += outflow;
    energy += outflow * own;
  }
  return energy;
}

/* r -= alpha q, and adds its sums over the `count` pieces. Returns r . D^-1 r. */
double two_point_residual(Index n, const int32_t *pieces, const double *inverse, double alpha,
                          const double *q, double *r, Index count, double *sums) {
  double square = 0;
  for (Index voxel = 0; voxel < n; voxel++) {
    double residual = r[voxel] - alpha * q[voxel];
    r[voxel] = residual;
    sums[pieces[voxel]] += residual;
    square += residual * residual * inverse[voxel];
  }
  return square;
}

/* x += alpha p, then p = D^-1 r + the coarse solution + beta p. */
void two_point_direction(const Grid *grid, const int32_t *pieces, const double *inverse,
                         const double *r, Index count, const double *coarse, double alpha,
                         double beta, double *x, double *p) {
  const Lattice lattice = *grid->lattice;
  for (Index voxel = 0; voxel < lattice.voxels; voxel++) {
    double *own = p + *slot_of(&lattice, voxel, 0);
    x[voxel] += alpha * *own;
    *own = inverse[voxel] * r[voxel] + coarse[pieces[voxel]] + beta * *own;
  }
}
