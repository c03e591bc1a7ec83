/* Matrix-free products in a space on a voxel lattice.

   K is the sum of the voxels' matrices, and each of those the sum over c of weights[c] tables[c].
   This file finds a voxel's unknowns; enrichment_steps.h has the products. */
#include <math.h>

#include "kernels.h"

enum { PLAIN, SINGULAR, KINDS };
enum { BATCH = 16, MOST_CORNERS = 8, INDICES = 8, VECTOR_BYTES = 64 };
enum { MOST_IN_BLOCK = 256 }; /* what an offset in Space.site_entries can count */
typedef int32_t Indices __attribute__((vector_size(4 * INDICES), aligned(4), may_alias));

enum { SITE_PATTERN = 7, SITE_START, SITE_SIZE }; /* in Space.sites */

/* One voxel's unknowns, and the rows of their functions. The `regular` ones come first, and lie
   within `width` of the tables. */
typedef struct {
  int count, regular, width;
  const int32_t *dofs, *rows;
} Voxel;

/* A walk through the voxels from `first` to `end`. It lists the unknowns of a batch of them ahead,
   since reading a part of a vector that was only just stored stalls the processor. */
typedef struct {
  const Space *space;
  Index first, end;
  Voxel batch[BATCH];
  int32_t *dofs, *rows; /* of the batch, and after that of one voxel with its contact functions */
  Index listed;         /* the most of a voxel */
  double *x, *y;        /* room for a factor of one voxel's product, and for the result */
  double *dense;        /* zeros, for that factor by row */
  int32_t *x_rows;      /* as long as x */
} Walk;

static Index finish(Walk *walk, Index status) {
  free(walk->dofs);
  free(walk->rows);
  free(walk->x);
  free(walk->y);
  free(walk->dense);
  free(walk->x_rows);
  return status;
}

/* Whether the tables, lists and blocks are made of whole vectors, as the loops assume. */
static bool is_padded(const Space *space) {
  Index floats = VECTOR_BYTES / sizeof(float);
  Index widths = space->plain_width | space->regular_width | space->width;
  return widths % floats == 0 && space->room % INDICES == 0 && space->block % 4 == 0;
}

/* x and y get room for a voxel's functions or for `terms` values. If DONE, `finish` must follow. */
static Index start(Walk *walk, const Space *space, Index first, Index end, Index terms) {
  if (first < 0 || end > space->voxels || space->corners > MOST_CORNERS || !is_padded(space))
    return OUT_OF_RANGE;
  *walk = (Walk){.space = space, .first = first, .end = end};
  walk->listed = space->corners * (KINDS * space->room + space->site_room);
  Index listed = (BATCH + 1) * walk->listed, factors = larger(walk->listed, terms);
  Index results = larger(space->width, terms) + 2 * CACHE_LINE; /* aligned, and whole vectors */
  bool allocated = ALLOCATE(walk->dofs, listed) && ALLOCATE(walk->rows, listed) &&
                   ALLOCATE(walk->x, factors) && ALLOCATE(walk->x_rows, factors) &&
                   ALLOCATE(walk->y, results) && ALLOCATE(walk->dense, results);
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
    Index vertex = space->slot_at[place + space->shifts[corner]];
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
    if (space.regular > space.plain) plan_corners(&plan, &space, corners, place, SINGULAR);
    int width = plan.listed > end_of_plain ? space.regular_width : space.plain_width;
    int listed = plan.listed - begin;
    walk->batch[at] = (Voxel){listed, listed, width, dofs + begin, rows + begin};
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

/* With the contact functions of the sites among its corners, site by site. */
static Voxel with_contacts(Walk *walk, Voxel voxel, Index place) {
  const Space *space = walk->space;
  int32_t *dofs = walk->dofs + BATCH * walk->listed, *rows = walk->rows + BATCH * walk->listed;
  for (Index corner = 0; corner < space->corners; corner++) {
    Index at = space->site_at[space->slot_at[place + space->shifts[corner]]];
    if (at < 0) continue;
    const int32_t *site = space->sites + at * SITE_SIZE;
    Index list = site[SITE_PATTERN] * space->corners + corner;
    for (int j = 0; j < space->site_counts[list]; j++) {
      int32_t entry = space->site_entries[list * space->site_room + j];
      dofs[voxel.count] = site[SITE_START] + (entry & 0xff);
      rows[voxel.count++] = (entry >> 16) + site[entry >> 8 & 0xff];
    }
  }
  if (voxel.count == voxel.regular) return voxel;
  voxel.dofs = memcpy(dofs, voxel.dofs, voxel.regular * sizeof *dofs);
  voxel.rows = memcpy(rows, voxel.rows, voxel.regular * sizeof *rows);
  return voxel;
}

/* To be called for each voxel of the walk, in turn. */
INLINE Voxel visit(Walk *walk, Index voxel) {
  size_t at = (size_t)(voxel - walk->first) % BATCH;
  if (at == 0) list_batch(walk, voxel);
  if (!walk->space->site_vertices) return walk->batch[at];
  return with_contacts(walk, walk->batch[at], walk->space->places[voxel]);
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

/* Adds the entries of K within each block of the sites. A voxel lists a site's unknowns together. */
Index add_site_blocks(const Space *space, const double *tables, double *of_sites) {
  Walk walk;
  Index status = start(&walk, space, 0, space->site_vertices ? space->voxels : 0, 0);
  if (status != DONE) return status;
  Index width = space->width, components = space->components;
  for (Index v = 0; v < walk.end; v++) {
    Voxel voxel = visit(&walk, v);
    for (int i = voxel.regular; i < voxel.count; i++) {
      Index block = space->blocks[voxel.dofs[i] - space->regular];
      Index first = space->block_bounds[block], end = space->block_bounds[block + 1];
      double *row = of_sites + space->block_firsts[block] + (voxel.dofs[i] - first) * (end - first);
      for (int j = voxel.regular; j < voxel.count; j++) {
        if (voxel.dofs[j] < first || voxel.dofs[j] >= end) continue;
        for (Index c = 0; c < components; c++)
          row[voxel.dofs[j] - first] += space->weights[v * components + c] *
                                        tables[(c * width + voxel.rows[i]) * width + voxel.rows[j]];
      }
    }
  }
  return finish(&walk, DONE);
}

void invert_site_blocks(const Space *space, double shift, double *of_sites) {
  for (Index block = 0; block < space->block_count; block++)
    invert(of_sites + space->block_firsts[block],
           space->block_bounds[block + 1] - space->block_bounds[block], shift);
}

#define Real double
#define NAMED(name) name##_float64
#define SHIFT 1e-11
#include "enrichment_steps.h"

#define Real float
#define NAMED(name) name##_float32
#define SHIFT 1e-5
#include "enrichment_steps.h"
