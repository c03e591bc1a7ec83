/* The fronts of the elimination tree, and the tiles in which their dense work is done.

   Cells are bisected recursively. An unknown is eliminated in the smallest part that holds all
   its cells, and unknowns are renumbered in that order. */
#pragma once
#include "kernels.h"

typedef struct Front {
  Index first_cell, end_cell; /* positions in Tree.cells */
  Index left, right;          /* children, or -1 */
  Index first_pivot, pivots;
  Index size;      /* the pivots, then the unknowns that are passed up */
  Index offset;    /* of its pivots x padded(size) rows of the upper factor */
  Index update;    /* where in the workspace the rows that it passes up wait for the parent */
  int32_t *slots;  /* the places in the parent of the unknowns that are passed up, ascending */
  int32_t *places; /* (padded size) of its unknowns among the pivots from the root down to it */
} Front;

/* In doubles. Each is defined beside the kernel that divides it up. */
Index factorise_workspace(const Tree *tree);
Index solve_workspace(const Tree *tree);

INLINE Index padded(Index count) { return (count + LANE - 1) / LANE * LANE; }
INLINE bool is_leaf(const Front *front) { return front->left < 0; }

/* A front's update is square, and is stored from the vector that has its first row and column. */
INLINE Index update_start(const Front *front) { return front->pivots / LANE * LANE; }
INLINE Index update_stride(const Front *front) { return padded(front->size) - update_start(front); }

/* Of the cell at a position in Tree.cells. */
INLINE double cell_scale(const Matrix *matrix, Index position) {
  return matrix->scales[matrix->tree->cells[position]];
}
INLINE const double *cell_entries(const Matrix *matrix, Index position) {
  return matrix->entries + matrix->tree->cells[position] * matrix->step;
}

/* A tile is ROWS rows of up to WIDTH vectors, and stays in the registers. */
enum { ROWS = LANE < 4 ? LANE : 4, WIDTH = LANE == 4 ? 3 : 4 };
typedef Lane Tile[4][4];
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
INLINE void subtract_outer(int rows, int lanes, Tile tile, const double *factors, Index step,
                           const volatile Lane *row) {
  Lane values[4];
  EACH(l, lanes) values[l] = row[l];
  EACH(r, rows) EACH(l, lanes) tile[r][l] -= factors[r * step] * values[l];
}
