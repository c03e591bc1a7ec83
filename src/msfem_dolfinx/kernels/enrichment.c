/* Matrix-free products in a space on a voxel lattice; sharpen/space.py explains the numbering. */
#include <math.h>

#include "lanes.h"

/* Room for one voxel's functions, and for the overrun of the last vector. */
enum { MOST = 576, LARGEST_BLOCK = 32, BATCH = 16 };
typedef int32_t Indices __attribute__((vector_size(32), aligned(4), may_alias));

typedef struct {
  Index voxels, corners, components, plain_width, width, plain_dofs, blocks, block, room;
  const int32_t *places;   /* (voxels) where each lies in the padded lattice */
  const Index *shifts;     /* (corners) from there to its vertices */
  const int32_t *patterns; /* (vertices) */
  const int32_t *starts;   /* (vertices, 2) first plain and first singular unknown */
  const int32_t *counts;   /* (patterns, 2, corners) functions of each kind in the voxel that has
                            * the vertex as that corner */
  const int32_t *entries;  /* (patterns, 2, corners, room) for each, 2^16 times its row in the
                            * tables, plus its unknown's offset from the start */
  const double *weights;   /* (voxels, components) */
} Space;

/* One voxel's unknowns, and the rows of their functions in the tables. */
typedef struct {
  int count, width;
  const int32_t *dofs, *rows;
} Local;

/* The lists of several voxels are written ahead, since reading a part of a vector that was only
 * just stored stalls the processor. */
typedef struct {
  Local voxels[BATCH];
  int32_t dofs[BATCH * MOST], rows[BATCH * MOST];
} Batch;

INLINE void list_some(const Space s, const int corners, const int kinds, const int room,
                      Index first, Index last, Batch *restrict batch) {
  /* First where everything goes, so that no load waits for the address of a store. */
  typedef struct { int32_t list, start, at; } Job;
  Job jobs[BATCH * 16], *job = jobs;
  int32_t n = 0;
  for (Index voxel = first; voxel < last; voxel++) {
    Index begin = n, plain = 0, place = s.places[voxel];
    for (int kind = 0; kind < kinds; kind++) {
#pragma GCC unroll 8
      for (int corner = 0; corner < corners; corner++) {
        Index vertex = place + s.shifts[corner];
        int32_t list = (2 * s.patterns[vertex] + kind) * corners + corner, count = s.counts[list];
        job->list = list, job->start = s.starts[2 * vertex + kind], job->at = n;
        n += count, job += !kind || count;
      }
      if (!kind) plain = n;
    }
    batch->voxels[voxel - first] = (Local){n - begin, n > plain ? s.width : s.plain_width,
                                           batch->dofs + begin, batch->rows + begin};
  }
  for (const Job *done = jobs; done < job; done++)
    /* Whole vectors, since a loop of each list's own length would be mispredicted. */
    for (int j = 0; j < room; j += 8) {
      Indices entries = *(const Indices *)(s.entries + (Index)done->list * room + j);
      *(Indices *)(batch->dofs + done->at + j) = (entries & 0xffff) + done->start;
      *(Indices *)(batch->rows + done->at + j) = entries >> 16;
    }
}

static void list_unknowns(const Space *s, Index first, Index last, Batch *batch) {
  int kinds = 1 + (s->blocks > 0);
  if (s->corners == 8 && s->room == 8) list_some(*s, 8, kinds, 8, first, last, batch);
  else if (s->corners == 8 && s->room == 16) list_some(*s, 8, kinds, 16, first, last, batch);
  else list_some(*s, s->corners, kinds, s->room, first, last, batch);
}

/* To be called for each voxel from `first` to `last`, in turn. */
INLINE Local unknowns_of(const Space *s, Index voxel, Index first, Index last, Batch *batch) {
  if ((voxel - first) % BATCH == 0) list_unknowns(s, voxel, smaller(voxel + BATCH, last), batch);
  return batch->voxels[(voxel - first) % BATCH];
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
