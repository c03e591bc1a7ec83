/* The elimination tree of a matrix that is a sum of cell matrices.

   Cells are bisected recursively. An unknown is eliminated in the smallest part that holds all
   its cells, and unknowns are renumbered in that order. */
#pragma once
#include "lanes.h"

typedef struct {
  Index first_cell, end_cell; /* positions in Tree.cells */
  Index left, right;          /* children, or -1 */
  Index first_pivot, pivots;
  Index size;     /* the pivots, then the unknowns that are passed up */
  Index offset;   /* of its pivots x size rows of the upper factor */
  int32_t *rest;  /* the unknowns that are passed up, ascending */
  int32_t *slots; /* their places in the parent */
} Front;

typedef struct {
  Index cell_count, cell_size, dof_count, unknowns;
  Index front_count, factor_size, stack_size, largest;
  Front *fronts;      /* children before parents */
  int32_t *cells;     /* in the order of the leaves */
  int32_t *dofmap;    /* by position in `cells` */
  int32_t *slots;     /* like `dofmap`: places in the leaf, or -1 where fixed */
  int32_t *number;    /* of each degree of freedom, or -1 where fixed */
  int32_t *bordering; /* positions of the cells with a fixed degree of freedom */
  Index bordering_count;
} Tree;
