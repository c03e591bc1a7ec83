/* Two-point fluxes, and the pieces that make their coarse space. */
#pragma once
#include "core/lanes.h"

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
