/* Passes over the vertices and the voxels of a lattice. */
#include "kernels.h"

/* The values of the voxels around a vertex. Bit a of the index is set for those below along a. */
INLINE void around(const Lattice *lattice, Index place, const double *values, double found[8]) {
  Index x = lattice->strides[0], y = lattice->dim > 1 ? lattice->strides[1] : 0;
  Index z = lattice->dim > 2 ? lattice->strides[2] : 0;
  for (int corner = 0; corner < 8; corner++) {
    Index shift = (corner & 1) * x + (corner >> 1 & 1) * y + (corner >> 2) * z;
    found[corner] = values[lattice->slot_at[place - shift]];
  }
}

static Index first_vertex(const Lattice *lattice) {
  Index place = 0;
  for (Index axis = 0; axis < lattice->dim; axis++) place += lattice->strides[axis];
  return place;
}

/* Sets bit 2 a if the edge above a vertex along the axis a is singular, and the next for the one
   below: if the products on its two diagonals differ by more than the factor `threshold`. */
void mark_singular(const Lattice *lattice, const double *roots, double threshold, int8_t *edges) {
  for (Index place = first_vertex(lattice); place < lattice->size; place++) {
    if (!lattice->slot_at[place]) continue;
    double k[8];
    around(lattice, place, roots, k);
    int bits = 0;
#pragma GCC unroll 6
    for (int edge = 0; edge < 6; edge++) {
      int axis = edge / 2, first = 1 << (axis + 1) % 3, second = 1 << (axis + 2) % 3;
      const double *four = k + ((edge & 1) << axis);
      double a = four[0], b = four[first | second], c = four[first], d = four[second];
      /* Two voxels that meet only along the edge are two convex corners. */
      bits |= (((a * b > threshold * (c * d)) & (c + d > 0)) |
               ((c * d > threshold * (a * b)) & (a + b > 0)))
              << edge;
    }
    edges[lattice->slot_at[place]] |= lattice->dim == 3 ? bits : bits & 1 << 4;
  }
}

/* Marks the vertices whose conducting voxels differ by more than the factor `contrast`. */
void mark_uneven(const Lattice *lattice, const double *values, double contrast, bool *marks) {
  for (Index place = first_vertex(lattice); place < lattice->size; place++) {
    if (!lattice->slot_at[place]) continue;
    double k[8], most = 0;
    around(lattice, place, values, k);
    for (int corner = 0; corner < 8; corner++) most = k[corner] > most ? k[corner] : most;
    bool is_uneven = false;
    for (int corner = 0; corner < 8; corner++)
      is_uneven |= (k[corner] > 0) & (most / contrast > k[corner]);
    marks[lattice->slot_at[place]] = is_uneven;
  }
}

/* Fields times a diagonal metric. NumPy is slow on such short rows. */
void scale_fields(Index count, Index voxels, Index dim, Index terms, Index components,
                  const double *weights, const double *diagonals, const double *restrict fields,
                  double *restrict scaled) {
  for (Index field = 0; field < count; field++)
    for (Index voxel = 0; voxel < voxels; voxel++)
      for (Index axis = 0; axis < dim; axis++, fields += terms, scaled += terms) {
        double factor = 0;
        for (Index c = 0; c < components; c++)
          factor += weights[voxel * components + c] * diagonals[c * dim + axis];
        for (Index term = 0; term < terms; term++) scaled[term] = factor * fields[term];
      }
}
