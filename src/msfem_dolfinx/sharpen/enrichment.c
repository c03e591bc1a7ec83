/* Matrix-free products in a space on a voxel lattice.

   K is the sum of the voxels' matrices, and each of those the sum over c of weights[c] tables[c].
   This file finds a voxel's unknowns; enrichment_steps.h has the products. */
#include <math.h>

#include "kernels.h"

enum { PLAIN, SINGULAR, KINDS };
enum { BATCH = 32, MOST_CORNERS = 8, INDICES = 16, PANEL = 7, VECTOR_BYTES = 64 };
enum { MOST_IN_BLOCK = 256 }; /* what an offset in Space.site_entries can count */
typedef int32_t Indices __attribute__((vector_size(4 * INDICES), aligned(4), may_alias));

enum { SITE_PATTERN = 7, SITE_START, SITE_SIZE }; /* in Space.sites */
enum { JOINED_PLAIN = MOST_CORNERS, JOINED_COUNT, JOINED_ENTRIES = 16 }; /* in Space.joined */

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
  walk->listed = space->joined_room + space->corners * space->site_room;
  Index listed = (BATCH + 1) * walk->listed, factors = larger(walk->listed, terms);
  Index results = larger(space->width, terms) + 2 * CACHE_LINE; /* aligned, and whole vectors */
  bool allocated = ALLOCATE(walk->dofs, listed) && ALLOCATE(walk->rows, listed) &&
                   ALLOCATE(walk->x, factors) && ALLOCATE(walk->x_rows, factors) &&
                   ALLOCATE(walk->y, results) && ALLOCATE(walk->dense, results);
  return allocated ? DONE : finish(walk, OUT_OF_MEMORY);
}

/* Writes the lists at the corners of a voxel with these patterns, one after the other. */
static void join_lists(const Space *space, const int32_t *patterns, int32_t *joined) {
  int count = 0;
  for (int kind = 0; kind < KINDS; kind++) {
    if (kind == SINGULAR) joined[JOINED_PLAIN] = count;
    for (int corner = 0; corner < space->corners; corner++) {
      Index list = (KINDS * patterns[corner] + kind) * space->corners + corner;
      /* All of its room, since a loop of its own length would be mispredicted. */
      for (int j = 0; j < space->room; j += INDICES)
        *(Indices *)(joined + JOINED_ENTRIES + count + j) =
            *(const Indices *)(space->entries + list * space->room + j);
      count += space->counts[list];
    }
  }
  joined[JOINED_COUNT] = count;
  memcpy(joined, patterns, MOST_CORNERS * sizeof *joined);
}

INLINE Indices picked(Indices values, Indices places) {
#ifdef __clang__
  Indices found;
  for (int at = 0; at < INDICES; at++) found[at] = values[places[at] % INDICES];
  return found;
#else
  return __builtin_shuffle(values, places);
#endif
}

/* Real media have few combinations of patterns, so the joined lists are kept in a hash table. */
INLINE void list_batch_of(int corners, Walk *walk, Index first) {
  const Space space = *walk->space;
  int32_t patterns[BATCH][MOST_CORNERS] = {{0}}, starts[BATCH][MOST_CORNERS * KINDS] = {{0}};
  int32_t *joined[BATCH], count = smaller(BATCH, walk->end - first);
  for (int at = 0; at < count; at++) {
    uint64_t hash = 0;
#pragma GCC unroll 8
    for (int corner = 0; corner < corners; corner++) {
      Index vertex = space.slot_at[space.places[first + at] + space.shifts[corner]];
      memcpy(starts[at] + KINDS * corner, space.starts + KINDS * vertex, KINDS * sizeof **starts);
      hash = (hash << 7 | hash >> 57) + (patterns[at][corner] = space.patterns[vertex]);
    }
    Index row = (hash * 0x9E3779B97F4A7C15 >> 32) * space.joined_rows >> 32;
    joined[at] = space.joined + row * space.joined_room;
    for (int line = 0; line < 4; line++) __builtin_prefetch(joined[at] + line * INDICES);
    Index ahead = space.places[smaller(first + at + AHEAD, space.voxels - 1)];
    __builtin_prefetch(space.slot_at + ahead + space.shifts[corners - 1]);
    __builtin_prefetch(space.slot_at + ahead + space.shifts[corners - 2]);
  }
  int32_t *dofs = walk->dofs, *rows = walk->rows;
  for (int at = 0; at < count; at++) {
    if (memcmp(joined[at], patterns[at], sizeof *patterns))
      join_lists(walk->space, patterns[at], joined[at]);
    int listed = joined[at][JOINED_COUNT];
    int width = listed > joined[at][JOINED_PLAIN] ? space.regular_width : space.plain_width;
    walk->batch[at] = (Voxel){listed, listed, width, dofs, rows};
    for (int j = 0; j < listed; j += INDICES, dofs += INDICES, rows += INDICES) {
      Indices entries = *(const Indices *)(joined[at] + JOINED_ENTRIES + j);
      *(Indices *)dofs = picked(*(Indices *)starts[at], entries >> 12) + (entries & 0xfff);
      *(Indices *)rows = entries >> 16;
    }
  }
}

static void list_batch(Walk *walk, Index first) {
  if (walk->space->corners == 8) list_batch_of(8, walk, first);
  else list_batch_of(walk->space->corners, walk, first);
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
#define DEFINE_INVERT(name, Entry, reciprocal)                             \
  INLINE void name(Entry *a, Index n, double shift) {                      \
    for (Index p = 0; p < n; p++) a[p * n + p] *= 1 + shift;               \
    for (Index p = 0; p < n; p++) {                                        \
      Entry inverse = reciprocal(a[p * n + p]), zero = {0};                \
      a[p * n + p] = zero + 1;                                             \
      for (Index j = 0; j < n; j++) a[p * n + j] *= inverse;               \
      for (Index i = 0; i < n; i++) {                                      \
        if (i == p) continue;                                              \
        Entry factor = a[i * n + p];                                       \
        a[i * n + p] = zero;                                               \
        for (Index j = 0; j < n; j++) a[i * n + j] -= factor * a[p * n + j]; \
      }                                                                    \
    }                                                                      \
  }

INLINE double reciprocal(double pivot) { return pivot > 0 ? 1 / pivot : 0; }
INLINE Lane reciprocals(Lane pivots) {
  return (Lane)((__typeof__(pivots > 0))(1 / pivots) & (pivots > 0));
}
DEFINE_INVERT(invert, double, reciprocal)
DEFINE_INVERT(invert_lanes, Lane, reciprocals)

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
