/* Cholesky factorisation of a sum of cell matrices. */
#pragma once
#include "core/lanes.h"

/* The elimination tree. `analyse` fills a zeroed one; `release` frees it, even after a failure. */
typedef struct Tree {
  Index cell_count, cell_size, dof_count, unknowns, front_count, bordering_count;
  Index factor_size, factorise_workspace, solve_workspace; /* in doubles */
  Index entries, products;     /* of the factor without padding; multiply-adds that make it */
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
