/* The elimination tree of a matrix that is a sum of cell matrices.

   Cells are bisected recursively. An unknown is eliminated in the smallest part that holds all
   its cells, and unknowns are renumbered in that order. */
#pragma once
#include "lanes.h"

/* The dense work is done on tiles of ROWS x WIDTH vectors, which stay in the registers. */
enum { ROWS = LANE < 4 ? LANE : 4, WIDTH = LANE == 4 ? 3 : 4 };
#define EACH(i, count) _Pragma("GCC unroll 4") for (int i = 0; i < (count); i++)

/* Calls function(n, ...) with a constant n from 1 to 4, so that its loops over n unroll. */
#define WITH_CONSTANT(n, function, ...)      \
  switch (n) {                               \
    case 1: function(1, __VA_ARGS__); break; \
    case 2: function(2, __VA_ARGS__); break; \
    case 3: function(3, __VA_ARGS__); break; \
    default: function(4, __VA_ARGS__);       \
  }

/* tile[r] -= factors[r * step] * row. Without `volatile`, GCC loads the row again for each r. */
INLINE void subtract_outer(int count, int lanes, Lane tile[][4], const double *factors, Index step,
                           const volatile Lane *row) {
  Lane values[4];
  EACH(l, lanes) values[l] = row[l];
  EACH(r, count) EACH(l, lanes) tile[r][l] -= factors[r * step] * values[l];
}

typedef struct {
  Index first_cell, end_cell; /* positions in Tree.cells */
  Index left, right;          /* children, or -1 */
  Index first_pivot, pivots;
  Index size;      /* the pivots, then the unknowns that are passed up */
  Index offset;    /* of its pivots x padded(size) rows of the upper factor */
  Index update;    /* where in the workspace the rows that it passes up wait for the parent */
  int32_t *slots;  /* the places in the parent of the unknowns that are passed up, ascending */
  int32_t *places; /* (padded size) of its unknowns among the pivots from the root down to it */
} Front;

typedef struct {
  Index cell_count, cell_size, dof_count, unknowns;
  Index front_count, factor_size, stack_size;
  Index largest, largest_leaf; /* padded sizes of fronts */
  Index path;                  /* the most places; the first is a spare one, for the padding */
  Front *fronts;               /* children before parents */
  int32_t *cells;              /* in the order of the leaves */
  int32_t *dofmap;             /* by position in `cells` */
  int32_t *slots;              /* like `dofmap`: places in the leaf, or -1 where fixed */
  int32_t *dofs;               /* of each unknown */
  int32_t *bordering;          /* positions of the cells with a fixed degree of freedom */
  Index bordering_count;
} Tree;

/* The matrix of cell c is scales[c] times the one at entries + c * step. Alike cells share it. */
typedef struct {
  const double *entries, *scales;
  Index step;
} Matrices;

INLINE Index padded(Index count) { return (count + LANE - 1) / LANE * LANE; }

/* A vector that straddles two cache lines takes twice as long to load. */
INLINE double *aligned(const double *start) { return (double *)(((uintptr_t)start + 63) & -64); }

/* The rows and columns that a front passes up are stored from this one on. */
INLINE Index first_passed(const Front *front) { return front->pivots / LANE * LANE; }
