/* The fields of the voxel method's first potential and flux. */
#pragma once
#include "sharpen/kernels.h"

Index corner_unknowns(const Space *s, Index count, const Index voxels[count],
                      int32_t unknowns[count * s->corners]);
Index start_fields(const Space *s, const Lattice *lattice, Index count, const Index voxels[count],
                   const double nodal[s->size], const double fluxes[lattice->dim * lattice->slots],
                   const double rises[count * lattice->dim],
                   const double conductances[count * lattice->dim], Index given,
                   double residual[count * lattice->dim * s->corners],
                   double own[(given > 0) * count * lattice->dim * s->corners]);
enum { NEITHER, DRIVING, FLUX }; /* what is `given` */
