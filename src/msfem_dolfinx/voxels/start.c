/* A multilinear potential and a flux of the lowest degree, in orthonormal Legendre polynomials. */
#include "kernels.h"

/* The unknown at a corner of a voxel in a space of hats, or -1 where the potential is given. */
INLINE int32_t hat(const Space *space, Index place, int corner) {
  Index vertex = space->slot_at[place + space->shifts[corner]];
  Index list = 2 * space->patterns[vertex] * space->corners + corner;
  int32_t unknown = space->starts[2 * vertex] + (space->entries[list * space->room] & 0xfff);
  return space->counts[list] ? unknown : -1;
}

static bool are_voxels(const Space *space, Index count, const Index *voxels) {
  bool inside = true;
  for (Index at = 0; at < count; at++) inside &= (voxels[at] >= 0) & (voxels[at] < space->voxels);
  return inside;
}

Index corner_unknowns(const Space *space, Index count, const Index *voxels, int32_t *unknowns) {
  if (!are_voxels(space, count, voxels)) return OUT_OF_RANGE;
  for (Index at = 0; at < count; at++)
    for (int corner = 0; corner < space->corners; corner++)
      *unknowns++ = hat(space, space->places[voxels[at]], corner);
  return DONE;
}

/* From the values at the two ends along an axis to the mean and the linear coefficient. */
INLINE void to_legendre(double *lower, double *upper) {
  double mean = (*lower + *upper) / 2;
  *upper = (*upper - *lower) * 0.28867513459481288225; /* 1 / sqrt(12) */
  *lower = mean;
}

/* One component of A grad v and of s. The polynomials have the last axis fastest. Differences are
   taken first, so that no axis gets the rounding of another. */
INLINE void component(int dim, int axis, const double *values, double rise, double conductance,
                      const double faces[2], double *driving, double *flux) {
  int terms = 1 << dim, along = 1 << (dim - 1 - axis);
#pragma GCC unroll 8
  for (int term = 0; term < terms; term++) {
    driving[term] = term & along ? 0 : conductance * (values[term | along] - values[term] + rise);
    flux[term] = term == 0 ? faces[0] : term == along ? faces[1] : 0;
  }
#pragma GCC unroll 3
  for (int across = 1; across < terms; across *= 2)
#pragma GCC unroll 8
    for (int term = 0; term < terms; term++)
      if (across != along && !(term & (across | along)))
        to_legendre(driving + term, driving + term + across);
  to_legendre(flux, flux + along);
}

INLINE void fields_in(int dim, const Space *space, const Lattice *lattice, Index count,
                      const Index *voxels, const double *nodal, const double *fluxes,
                      const double *rises, const double *conductances, Index given,
                      double *restrict residual, double *restrict own) {
  int terms = 1 << dim;
  for (Index at = 0; at < count; at++) {
    Index place = space->places[voxels[at]];
    double values[8];
#pragma GCC unroll 8
    for (int corner = 0; corner < terms; corner++) {
      int32_t unknown = hat(space, place, corner), term = 0;
      for (int axis = 0; axis < dim; axis++) term |= (corner >> axis & 1) << (dim - 1 - axis);
      values[term] = unknown < 0 ? 0 : nodal[unknown];
    }
#pragma GCC unroll 3
    for (int axis = 0; axis < dim; axis++) {
      const int32_t *slot = lattice->slot_at + place;
      const double *across = fluxes + axis * lattice->slots;
      double faces[2] = {across[*slot], across[slot[lattice->strides[axis]]]}, driving[8], flux[8];
      Index row = at * dim + axis;
      component(dim, axis, values, rises[row], conductances[row], faces, driving, flux);
#pragma GCC unroll 8
      for (int term = 0; term < terms; term++) {
        residual[row * terms + term] = flux[term] - driving[term];
        if (given) own[row * terms + term] = given == FLUX ? flux[term] : driving[term];
      }
    }
  }
}

/* The residual s - A grad v, and the `given` one of those two. Beside its `nodal` values v has an
   affine part, which `rises` across each voxel. */
Index start_fields(const Space *space, const Lattice *lattice, Index count, const Index *voxels,
                   const double *nodal, const double *fluxes, const double *rises,
                   const double *conductances, Index given, double *residual, double *own) {
  if (!are_voxels(space, count, voxels) || lattice->dim < 2) return OUT_OF_RANGE;
#define FIELDS(dim) \
  fields_in(dim, space, lattice, count, voxels, nodal, fluxes, rises, conductances, given, residual, own)
  lattice->dim == 3 ? FIELDS(3) : FIELDS(2);
  return DONE;
}
