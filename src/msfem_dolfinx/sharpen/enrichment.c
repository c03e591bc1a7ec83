/* Matrix-free products in a space on a voxel lattice.

   K is the sum of the voxels' matrices, and each of those the sum over c of weights[c] tables[c].
   This file finds a voxel's unknowns; enrichment_steps.h has the products. */
#include <math.h>

#include "core/lanes.h"

enum { PLAIN, SINGULAR, KINDS };
enum { BATCH = 16, MOST_CORNERS = 8, INDICES = 8, VECTOR_BYTES = 64 };
typedef int32_t Indices __attribute__((vector_size(4 * INDICES), aligned(4), may_alias));

/* One voxel's unknowns, and the rows of their functions, which lie within `width` of the tables. */
typedef struct {
  int count, width;
  const int32_t *dofs, *rows;
} Voxel;

/* A walk through the voxels from `first` to `end`. It lists the unknowns of a batch of them ahead,
   since reading a part of a vector that was only just stored stalls the processor. */
typedef struct {
  const Space *space;
  Index first, end;
  Voxel batch[BATCH];
  int32_t *dofs, *rows; /* of the batch */
  double *x, *y;        /* room for a factor of one voxel's product, and for the result */
  int32_t *x_rows;      /* as long as x */
} Walk;

static Index finish(Walk *walk, Index status) {
  free(walk->dofs);
  free(walk->rows);
  free(walk->x);
  free(walk->y);
  free(walk->x_rows);
  return status;
}

/* Whether the tables, lists and blocks are made of whole vectors, as the loops assume. */
static bool is_padded(const Space *space) {
  Index floats = VECTOR_BYTES / sizeof(float);
  return space->width % floats == 0 && space->room % INDICES == 0 && space->block % 4 == 0;
}

/* x and y get room for a voxel's functions or for `terms` values. If DONE, `finish` must follow. */
static Index start(Walk *walk, const Space *space, Index first, Index end, Index terms) {
  if (first < 0 || end > space->voxels || space->corners > MOST_CORNERS || !is_padded(space))
    return OUT_OF_RANGE;
  *walk = (Walk){.space = space, .first = first, .end = end};
  Index listed = KINDS * space->corners * space->room, factors = larger(listed, terms);
  Index results = larger(space->width, terms) + 2 * CACHE_LINE; /* aligned, and whole vectors */
  bool allocated = ALLOCATE(walk->dofs, BATCH * listed) && ALLOCATE(walk->rows, BATCH * listed) &&
                   ALLOCATE(walk->x, factors) && ALLOCATE(walk->x_rows, factors) &&
                   ALLOCATE(walk->y, results);
  return allocated ? DONE : finish(walk, OUT_OF_MEMORY);
}

/* One of Space.entries' lists, the unknown that its offsets start from, and where it goes. */
typedef struct {
  int32_t list, first_dof, target;
} Copy;

typedef struct {
  Copy *next;
  int32_t listed; /* unknowns, by the copies so far */
} Plan;

/* Plans the lists of one kind at the corners of the voxel at `place`. */
INLINE void plan_corners(Plan *plan, const Space *space, int corners, Index place, int kind) {
#pragma GCC unroll 8
  for (int corner = 0; corner < corners; corner++) {
    Index vertex = place + space->shifts[corner];
    int32_t list = (KINDS * space->patterns[vertex] + kind) * corners + corner;
    int32_t count = space->counts[list];
    *plan->next = (Copy){list, space->starts[KINDS * vertex + kind], plan->listed};
    plan->listed += count;
    plan->next += kind == PLAIN || count > 0; /* most singular lists are empty */
  }
}

/* Copies all of a list's room, since a loop of its own length would be mispredicted. The next list
   overwrites the excess. */
INLINE void copy_list(Copy copy, const int32_t *lists, int room, int32_t *dofs, int32_t *rows) {
  for (int j = 0; j < room; j += INDICES) {
    Indices entries = *(const Indices *)(lists + (Index)copy.list * room + j);
    *(Indices *)(dofs + copy.target + j) = copy.first_dof + (entries & 0xffff);
    *(Indices *)(rows + copy.target + j) = entries >> 16;
  }
}

/* All copies are planned before any is made, so that no load waits for the address of a store. */
INLINE void list_batch_of(int corners, int room, Walk *walk, Index first) {
  const Space space = *walk->space;
  int32_t *dofs = walk->dofs, *rows = walk->rows;
  Copy copies[BATCH * KINDS * MOST_CORNERS];
  Plan plan = {copies, 0};
  for (Index at = 0, count = smaller(BATCH, walk->end - first); at < count; at++) {
    int32_t place = space.places[first + at], begin = plan.listed;
    plan_corners(&plan, &space, corners, place, PLAIN);
    int32_t end_of_plain = plan.listed;
    if (space.size > space.plain) plan_corners(&plan, &space, corners, place, SINGULAR);
    int width = plan.listed > end_of_plain ? space.width : space.plain_width;
    walk->batch[at] = (Voxel){plan.listed - begin, width, dofs + begin, rows + begin};
  }
  for (const Copy *copy = copies; copy < plan.next; copy++)
    copy_list(*copy, space.entries, room, dofs, rows);
}

/* With constants for the usual 3D spaces, so that their loops unroll. */
static void list_batch(Walk *walk, Index first) {
  Index corners = walk->space->corners, room = walk->space->room;
  if (corners == 8 && room == 8) list_batch_of(8, 8, walk, first);
  else if (corners == 8 && room == 16) list_batch_of(8, 16, walk, first);
  else list_batch_of(corners, room, walk, first);
}

/* To be called for each voxel of the walk, in turn. */
INLINE Voxel visit(Walk *walk, Index voxel) {
  size_t at = (size_t)(voxel - walk->first) % BATCH;
  if (at == 0) list_batch(walk, voxel);
  return walk->batch[at];
}

/* Gauss-Jordan in place, with the diagonal raised by the share `shift`. Empty rows stay empty. */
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

#define Real float
#define NAMED(name) name##_float32
#define SHIFT 1e-5
#include "enrichment_steps.h"
