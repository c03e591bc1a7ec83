/* Two-point fluxes, and the pieces that make their coarse space. */
#pragma once
#include "sharpen/kernels.h"

/* An array of faces has, axis by axis, a value for the face below the place of each slot. */
typedef struct Grid {
  const Lattice *lattice;
  Index voxels, slots, faces;
  const double *transmissibility; /* [faces] */
  Index contacts;                 /* from each of a link's voxels, if it is this rank's */
  const Index *contact_ends;      /* [contacts * 2] that voxel, and the other's slot */
  const double *contact_transmissibility; /* [contacts] */
} Grid;

enum { NET, GROSS, LARGEST };
void over_faces(const Grid *grid, Index how, const double values[grid->faces],
                double results[grid->voxels]);
void in_series(const Lattice *lattice, Index axis, const double resistances[lattice->slots],
               double transmissibility[lattice->slots]);
double two_point_fluxes(const Grid *grid, Index axis, const double phi[grid->slots], bool is_forced,
                        const double forces[is_forced * grid->slots], double fluxes[grid->slots]);

double two_point_product(const Grid *grid, const double p[grid->slots], double q[grid->voxels]);
double two_point_residual(Index n, const int32_t pieces[n], const double inverse[n], double alpha,
                          const double q[n], double r[n], Index count, double sums[count]);
void two_point_direction(const Grid *grid, const int32_t pieces[grid->voxels],
                         const double inverse[grid->voxels], const double r[grid->voxels],
                         Index count, const double coarse[count], double alpha, double beta,
                         double x[grid->voxels], double p[grid->slots]);

Index grow_pieces(const Grid *grid, const int32_t voxel_in[grid->slots],
                  const double strongest[grid->voxels], double share, int32_t pieces[grid->voxels],
                  int32_t order[grid->voxels], int32_t parents[grid->voxels],
                  int8_t stems[grid->voxels]);
Index link_pieces(const Grid *grid, const int32_t order[grid->voxels],
                  const int32_t labels[grid->slots], Index room, int32_t ends[room * 2],
                  double sums[room], Index faces[room]);
double carry_to_seeds(const Grid *grid, const int32_t order[grid->voxels],
                      const int32_t parents[grid->voxels], const int8_t stems[grid->voxels],
                      double excess[grid->voxels], double fluxes[grid->faces]);

Index grow_forest(Index nodes, Index links, const int32_t ends[links * 2],
                  const int32_t weakness[links], const int32_t seeds[nodes], int32_t order[nodes],
                  int32_t parents[nodes], int32_t stems[nodes], int32_t roots[nodes]);
void sum_subtrees(Index n, const int32_t order[n], const int32_t parents[n], double values[n]);
