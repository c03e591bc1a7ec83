/* A multilinear potential and a flux of the lowest degree, in orthonormal Legendre polynomials. */
#include <math.h>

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

/* A corner's hat along the axes whose bits are `varying`, and constant along the others. The terms
   have the last axis fastest. */
static void tabulate_hat(int dim, int corner, int varying, double coefficients[8]) {
  for (int term = 0; term < 1 << dim; term++) {
    coefficients[term] = 1;
    for (int axis = 0; axis < dim; axis++) {
      bool is_linear = term >> (dim - 1 - axis) & 1;
      double slope = (corner >> axis & 1 ? 1 : -1) / sqrt(12);
      coefficients[term] *= varying >> axis & 1 ? (is_linear ? slope : 0.5) : !is_linear;
    }
  }
}

INLINE void fields_in(int dim, const Start *start, Index count, const Index *voxels, Index given,
                      double *restrict residual, double *restrict own) {
  const Space space = *start->space;
  const Lattice lattice = *start->lattice;
  int terms = 1 << dim;
  double of_edges[3][8][8], of_faces[3][2][8];
  for (int axis = 0; axis < dim; axis++)
    for (int corner = 0; corner < terms; corner++) {
      tabulate_hat(dim, corner, ~(1 << axis), of_edges[axis][corner]);
      tabulate_hat(dim, corner, 1 << axis, of_faces[axis][corner >> axis & 1]);
    }
  for (Index at = 0; at < count; at++) {
    Index voxel = voxels[at], ahead = space.places[voxels[smaller(at + AHEAD, count - 1)]];
    __builtin_prefetch(lattice.slot_at + ahead + space.shifts[terms - 1]);
    const int32_t *slot = lattice.slot_at + space.places[voxel];
    double values[8];
#pragma GCC unroll 8
    for (int corner = 0; corner < terms; corner++) {
      int32_t unknown = hat(&space, space.places[voxel], corner);
      values[corner] = unknown < 0 ? 0 : start->nodal[unknown];
    }
#pragma GCC unroll 3
    for (int axis = 0; axis < dim; axis++, residual += terms, own += given ? terms : 0) {
      double rise = start->gradient[axis] * start->sizes[voxel * start->sizes_step + axis];
      double conductance = 0, slope[8] = {0};
      for (Index c = 0; c < space.components; c++)
        conductance += space.weights[voxel * space.components + c] * start->diagonals[c * dim + axis];
      /* Differences come first, so that no axis gets the rounding of another. */
#pragma GCC unroll 8
      for (int corner = 0; corner < terms; corner++) {
        if (corner >> axis & 1) continue;
        double difference = values[corner | 1 << axis] - values[corner] + rise;
        for (int term = 0; term < terms; term++) slope[term] += difference * of_edges[axis][corner][term];
      }
      const double *faces = start->fluxes + axis * lattice.slots;
      double below = faces[*slot], above = faces[slot[lattice.strides[axis]]], flux[8];
      for (int term = 0; term < terms; term++) {
        flux[term] = below * of_faces[axis][0][term] + above * of_faces[axis][1][term];
        residual[term] = flux[term] - (slope[term] *= conductance);
      }
      if (given) memcpy(own, given == FLUX ? flux : slope, terms * sizeof *own);
    }
  }
}

/* The residual s - A grad v, and the `given` one of those two. */
Index start_fields(const Start *start, Index count, const Index *voxels, Index given,
                   double *residual, double *own) {
  if (!are_voxels(start->space, count, voxels) || start->dim < 2) return OUT_OF_RANGE;
  if (start->dim == 3) fields_in(3, start, count, voxels, given, residual, own);
  else fields_in(2, start, count, voxels, given, residual, own);
  return DONE;
}
