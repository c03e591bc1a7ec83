/* The fields of the voxel method's first potential and flux. */
#pragma once
#include "sharpen/kernels.h"

Index corner_unknowns(const Space *s, Index count, const Index voxels[count],
                      int32_t unknowns[count * s->corners]);

/* Beside its `nodal` values in a space of hats, the potential has an affine part. */
typedef struct Start {
  const Space *space;
  const Lattice *lattice;
  Index dim, terms, sizes_step, unknowns, faces, components;
  const double *nodal;     /* [unknowns] */
  const double *gradient;  /* [dim] */
  const double *fluxes;    /* [faces] */
  const double *sizes;     /* [(lattice->voxels - 1) * sizes_step + dim] of the voxels */
  const double *diagonals; /* [components * dim] of the tensors that the space's weights scale */
} Start;

Index start_fields(const Start *start, Index count, const Index voxels[count], Index given,
                   double residual[count * start->dim * start->terms],
                   double own[(given > 0) * count * start->dim * start->terms]);
enum { NEITHER, DRIVING, FLUX }; /* what is `given` */
