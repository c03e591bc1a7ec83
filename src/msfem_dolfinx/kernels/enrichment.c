/* Matrix-free products in a space on a voxel lattice; sharpen/space.py explains the numbering. */
#include <math.h>

#include "lanes.h"

/* Room for one voxel's functions, and for the overrun of the last vector. */
enum { MOST = 512, LARGEST_BLOCK = 32 };
typedef int32_t Indices __attribute__((vector_size(64), aligned(4), may_alias));

typedef struct {
  Index voxels, corners, components, plain_width, width, plain_dofs, blocks, block;
  const int32_t *places;   /* (voxels) where each lies in the padded lattice */
  const Index *shifts;     /* (corners) from there to its vertices */
  const int32_t *patterns; /* (vertices) */
  const int32_t *starts;   /* (vertices, 2) first plain and first singular unknown */
  const int32_t *ranges;   /* (patterns, 2, corners, 2) first entry and count */
  const int32_t *offsets, *rows; /* (entries) unknown from its start, and local function */
  const double *weights;         /* (voxels, components) */
} Space;

typedef struct {
  int count, width;
  int32_t dofs[MOST], rows[MOST];
} Local;

INLINE void list_unknowns(const Space *s, Index voxel, Local *local) {
  int n = 0, plain = 0;
  for (int kind = 0; kind < 1 + (s->blocks > 0); kind++) {
    for (int corner = 0; corner < s->corners; corner++) {
      Index vertex = s->places[voxel] + s->shifts[corner];
      const int32_t *range = s->ranges + 2 * ((2 * s->patterns[vertex] + kind) * s->corners + corner);
      int32_t start = s->starts[2 * vertex + kind], first = range[0], count = range[1], j = 0;
      do { /* whole vectors, since a loop of each list's own length would be mispredicted */
        *(Indices *)(local->dofs + n + j) = *(const Indices *)(s->offsets + first + j) + start;
        *(Indices *)(local->rows + n + j) = *(const Indices *)(s->rows + first + j);
      } while ((j += 16) < count);
      n += count;
    }
    if (!kind) plain = n;
  }
  local->count = n;
  local->width = n > plain ? s->width : s->plain_width;
}

/* Gauss-Jordan in place, with the diagonal raised by `shift`. Empty rows stay empty. */
static void invert(double *a, Index n, double shift) {
  for (Index p = 0; p < n; p++) a[p * n + p] *= 1 + shift;
  for (Index p = 0; p < n; p++) {
    double inverse = a[p * n + p] > 0 ? 1 / a[p * n + p] : 0;
    a[p * n + p] = 1;
    for (Index j = 0; j < n; j++) a[p * n + j] *= inverse;
    for (Index i = 0; i < n; i++) {
      if (i == p) continue;
      double factor = a[i * n + p];
      a[i * n + p] = 0;
      for (Index j = 0; j < n; j++) a[i * n + j] -= factor * a[p * n + j];
    }
  }
}

#define Real double
#define NAMED(name) name##_float64
#define SHIFT 1e-11
#include "enrichment_steps.h"
#undef Real
#undef NAMED
#undef SHIFT

#define Real float
#define NAMED(name) name##_float32
#define SHIFT 1e-5
#include "enrichment_steps.h"
