/* Matrix-free products on a lattice, in double and in single precision. */
#pragma once
#include "core/lanes.h"

/* sharpen/lattice.py explains it. */
typedef struct Lattice {
  Index voxels, dim, size, slots; /* conducting voxels, axes, and places in the padded block */
  const int32_t *places;          /* [voxels] */
  const Index *strides;           /* [dim] */
  const int32_t *slot_at;         /* [size] */
} Lattice;
enum { AHEAD = 48 }; /* voxels, whose slots are fetched early: voids defeat the processor's guess */

void mark_singular(const Lattice *lattice, const double roots[lattice->slots], double threshold,
                   int8_t edges[lattice->slots]);
void mark_uneven(const Lattice *lattice, const double values[lattice->slots], double contrast,
                 bool marks[lattice->slots]);
void scale_fields(Index count, Index voxels, Index dim, Index terms, Index components,
                  const double weights[voxels * components], const double diagonals[components * dim],
                  const double fields[count * voxels * dim * terms],
                  double scaled[count * voxels * dim * terms]);

/* sharpen/numbering.py explains it. A vertex has a list of functions for each kind, plain or
   singular, and for each corner that it is of a voxel. A site has lists of contact functions too. */
typedef struct Space {
  Index voxels, places_size, vertices, corners, components, pattern_count;
  Index plain_width, regular_width, width; /* rows of the tables, up to the end of each kind */
  Index plain, regular, size;              /* unknowns, likewise */
  Index block, room;      /* singular unknowns in a block, and entries in a list */
  const int32_t *places;    /* [voxels] where each lies in the padded lattice */
  const Index *shifts;      /* [corners] from there to its vertices */
  const int32_t *slot_at;   /* [places_size] the number of the vertex at each place */
  const int16_t *patterns;  /* [vertices] */
  const int32_t *starts;    /* [vertices * 2] the first unknown of each kind */
  const int32_t *counts;    /* [pattern_count * 2 * corners] functions in each list */
  const int32_t *entries;   /* [pattern_count * 2 * corners * room] for each, 2^16 times its row
                               in the tables, 2^12 times twice its corner and its kind, and its
                               unknown's offset from the start */
  Index joined_rows, joined_room;
  int32_t *joined;          /* [joined_rows * joined_room] zeros at first. The kernels keep there
                               the patterns of a voxel's corners, and all their entries. */
  const double *weights;    /* [voxels * components] of the tables in each voxel's matrix */

  Index site_count, site_vertices, site_pattern_count, site_room, block_count, block_entries;
  const int32_t *site_at;      /* [site_vertices] each vertex's site or -1; none without sites */
  const int32_t *sites;        /* [site_count * 9] shifts of the rows for each of its 6 edges and
                                  for none, then its pattern and its first unknown */
  const int32_t *site_counts;  /* [site_pattern_count * corners] */
  const int32_t *site_entries; /* [site_pattern_count * corners * site_room] 2^16 times the row,
                                  2^8 times the number of the shift, and the offset */
  const int32_t *blocks;       /* [size - regular] of the sites' unknowns */
  const Index *block_bounds;   /* [block_count + 1] their first unknowns */
  const Index *block_firsts;   /* [block_count + 1] and the first entries of their matrices */
} Space;

/* The preconditioner has an entry per plain unknown and a row per singular one. The sites' blocks
   cancel too many digits for single precision. */
Index add_site_blocks(const Space *s, const double tables[s->components * s->width * s->width],
                      double of_sites[s->block_entries]);
void invert_site_blocks(const Space *s, double shift, double of_sites[s->block_entries]);

Index apply_energy_float64(const Space *s, const double tables[s->components * s->width * s->width],
                           const double p[s->size], double q[s->size], double energy[1]);
Index add_load_float64(const Space *s, Index first, Index end, Index terms,
                       const double values[(end - first) * terms],
                       const double table[terms * s->width], double load[s->size]);
Index project_float64(const Space *s, Index first, Index end, Index terms,
                      const double table[s->width * ((terms + 7) / 8 * 8)],
                      const double unknowns[s->size], double values[(end - first) * terms]);
Index energy_products_float64(const Space *s, Index first, Index end, Index k,
                              const double tables[s->components * s->width * s->width],
                              const double roots[s->components * s->width],
                              const double x[k * s->size], double products[k * k], double sizes[k]);
Index add_blocks_float64(const Space *s, const double tables[s->components * s->width * s->width],
                         double entries[s->plain + (s->regular - s->plain) * s->block]);
Index invert_blocks_float64(const Space *s,
                            double entries[s->plain + (s->regular - s->plain) * s->block]);
double update_residual_float64(const Space *s, double alpha, double r[s->size], double q[s->size],
                               const double inverse[s->plain + (s->regular - s->plain) * s->block],
                               const double of_sites[s->block_entries]);
void update_direction_float64(const Space *s, double alpha, double beta, double x[s->size],
                              double p[s->size], double q[s->size]);

Index apply_energy_float32(const Space *s, const float tables[s->components * s->width * s->width],
                           const float p[s->size], float q[s->size], double energy[1]);
Index add_load_float32(const Space *s, Index first, Index end, Index terms,
                       const double values[(end - first) * terms],
                       const double table[terms * s->width], float load[s->size]);
Index project_float32(const Space *s, Index first, Index end, Index terms,
                      const double table[s->width * ((terms + 7) / 8 * 8)],
                      const float unknowns[s->size], double values[(end - first) * terms]);
Index energy_products_float32(const Space *s, Index first, Index end, Index k,
                              const double tables[s->components * s->width * s->width],
                              const double roots[s->components * s->width],
                              const float x[k * s->size], double products[k * k], double sizes[k]);
Index add_blocks_float32(const Space *s, const float tables[s->components * s->width * s->width],
                         float entries[s->plain + (s->regular - s->plain) * s->block]);
Index invert_blocks_float32(const Space *s,
                            float entries[s->plain + (s->regular - s->plain) * s->block]);
double update_residual_float32(const Space *s, double alpha, float r[s->size], float q[s->size],
                               const float inverse[s->plain + (s->regular - s->plain) * s->block],
                               const double of_sites[s->block_entries]);
void update_direction_float32(const Space *s, double alpha, double beta, float x[s->size],
                              float p[s->size], float q[s->size]);
