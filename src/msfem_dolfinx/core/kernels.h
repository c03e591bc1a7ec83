/* The interface of the C kernels. They include it, and core/kernels.py reads it.

   The size of each array that Python passes stands in brackets, and is checked against them. For
   a member of a structure the brackets open its comment. Matrices are stored row by row. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

typedef int64_t Index;

/* A negative Index that a kernel returns becomes an exception. */
enum { OUT_OF_RANGE = -2, OUT_OF_MEMORY = -1, DONE = 0, NOT_DEFINITE = 1 };

/* ---- fem/backends/native: Cholesky factorisation of a sum of cell matrices ---- */

/* The elimination tree. `analyse` fills a zeroed one; `release` frees it, even after a failure. */
typedef struct Tree {
  Index cell_count, cell_size, dof_count, unknowns, front_count, bordering_count;
  Index factor_size, factorise_workspace, solve_workspace; /* in doubles */
  Index stack_size;            /* of the updates that wait for their parents */
  Index largest, largest_leaf; /* padded sizes of fronts */
  Index path;                  /* the most places; the first is a spare one, for the padding */
  struct Front *fronts;        /* children before parents */
  int32_t *cells;              /* in the order of the leaves */
  int32_t *dofmap;             /* by position in `cells` */
  int32_t *slots;              /* like `dofmap`: places in the leaf, or -1 where fixed */
  int32_t *dofs;               /* of each unknown */
  int32_t *bordering;          /* positions of the cells with a fixed degree of freedom */
} Tree;

/* Cell c adds scales[c] times the matrix at entries + c * step. With step 0 all share one. */
typedef struct Matrix {
  const Tree *tree;
  Index step;
  const double *entries; /* [(tree->cell_count - 1) * step + tree->cell_size * tree->cell_size] */
  const double *scales;  /* [tree->cell_count] */
} Matrix;

Index analyse(Tree *tree, Index cells, Index cell_size, const Index dofmap[cells * cell_size],
              Index dofs, const bool fixed[dofs], Index dim, const Index positions[cells * dim],
              Index leaf_cells);
void release(Tree *tree);
Index factorise(const Matrix *matrix, double factor[matrix->tree->factor_size],
                double workspace[matrix->tree->factorise_workspace]);
void solve(const Matrix *matrix, const double factor[matrix->tree->factor_size], Index k,
           double columns[matrix->tree->dof_count * k],
           double workspace[matrix->tree->solve_workspace]);
void reactions(const Matrix *matrix, Index k, const double columns[matrix->tree->dof_count * k],
               const Index rows[matrix->tree->dof_count],
               double out[(matrix->tree->dof_count - matrix->tree->unknowns) * k]);
void diagonal_energies(const Matrix *matrix, Index k,
                       const double columns[matrix->tree->dof_count * k],
                       double diagonal[matrix->tree->dof_count], double sums[k]);
void sparse_products(Index height, Index k, const double left[height * k], Index n, Index m,
                     const double right[n * m], const Index picks[n],
                     double out[(k + 4) * (m + 8)]);
Index solve_each(Index cells, Index n, Index k, double matrices[cells * n * n],
                 double columns[cells * n * k]);

/* ---- sharpen: matrix-free products on a lattice, in double and in single precision ---- */

/* sharpen/numbering.py explains it. A vertex has a list of functions for each kind, plain or
   singular, and for each corner that it is of a voxel. A site has lists of contact functions too. */
typedef struct Space {
  Index voxels, vertices, corners, components, pattern_count;
  Index plain_width, regular_width, width; /* rows of the tables, up to the end of each kind */
  Index plain, regular, size;              /* unknowns, likewise */
  Index block, room;      /* singular unknowns in a block, and entries in a list */
  const int32_t *places;    /* [voxels] where each lies in the padded lattice */
  const Index *shifts;      /* [corners] from there to its vertices */
  const int32_t *patterns;  /* [vertices] */
  const int32_t *starts;    /* [vertices * 2] the first unknown of each kind */
  const int32_t *counts;    /* [pattern_count * 2 * corners] functions in each list */
  const int32_t *entries;   /* [pattern_count * 2 * corners * room] for each, 2^16 times its row
                               in the tables, plus its unknown's offset from the start */
  const double *weights;    /* [voxels * components] of the tables in each voxel's matrix */

  Index site_count, site_vertices, site_pattern_count, site_room, block_count, block_entries;
  const int32_t *site_at;      /* [site_vertices] each vertex's site or -1; none without sites */
  const int32_t *sites;        /* [site_count * 9] shifts of the rows for each of its 6 edges and
                                  for none, then its pattern and its first unknown */
  const int32_t *site_counts;  /* [site_pattern_count * corners] */
  const int32_t *site_entries; /* [site_pattern_count * corners * site_room] as `entries`, plus
                                  2^8 times the number of the shift */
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

/* ---- sharpen/network: two-point fluxes, and the pieces that make their coarse space ---- */

typedef struct Grid {
  Index voxels, dim, size;        /* conducting voxels, axes, and places in the padded block */
  const int32_t *places;          /* [voxels] */
  const Index *strides;           /* [dim] */
  const double *transmissibility; /* [dim * size] of the face below each place */
  Index contacts;                 /* from each of a link's voxels, if it is this rank's */
  const Index *contact_ends;      /* [contacts * 2] that voxel, and the other's place */
  const double *contact_transmissibility; /* [contacts] */
} Grid;

double two_point_product(const Grid *grid, const double p[grid->size], double q[grid->voxels]);
double two_point_residual(Index n, const int32_t pieces[n], const double inverse[n], double alpha,
                          const double q[n], double r[n], Index count, double sums[count]);
void two_point_direction(const Grid *grid, const int32_t pieces[grid->voxels],
                         const double inverse[grid->voxels], const double r[grid->voxels],
                         Index count, const double coarse[count], double alpha, double beta,
                         double x[grid->voxels], double p[grid->size]);
Index grow_pieces(const Grid *grid, Index count, Index width, const int32_t bricks[count * width],
                  const int32_t voxel_at[grid->size], const double strongest[grid->voxels],
                  double share, int32_t pieces[grid->voxels], int32_t order[grid->voxels],
                  int32_t parents[grid->voxels], int8_t stems[grid->voxels]);
Index link_pieces(const Grid *grid, const int32_t order[grid->voxels],
                  const int32_t labels[grid->size], Index room, int32_t ends[room * 2],
                  double sums[room], Index faces[room]);
void sum_subtrees(Index n, const int32_t order[n], const int32_t parents[n], double values[n]);
