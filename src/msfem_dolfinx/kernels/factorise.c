/* Multifrontal Cholesky factorisation. Fronts are row-major, and only their upper half counts. */
#include <math.h>

#include "fronts.h"

enum { BLAS_PIVOTS = 24 };

typedef struct {
  void (*potrf)(char *, int *, double *, int *, int *);
  void (*trsm)(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *,
               int *);
  void (*syrk)(char *, char *, int *, int *, double *, double *, int *, double *, double *, int *);
} Lapack;

/* Row i of the front loses the contributions of its first `count` rows. */
INLINE void eliminate_row(double *front, Index stride, Index size, Index i, Index count) {
  double *row = front + i * stride;
  for (Index j = i; j < size; j += 2 * LANE) {
    Lane sums[4] = {*(Lane *)(row + j), *(Lane *)(row + j + LANE)};
    Index p = 0;
    for (; p + 1 < count; p += 2) {
      const double *a = front + p * stride, *b = a + stride;
      sums[0] -= a[i] * *(Lane *)(a + j);
      sums[1] -= a[i] * *(Lane *)(a + j + LANE);
      sums[2] -= b[i] * *(Lane *)(b + j);
      sums[3] -= b[i] * *(Lane *)(b + j + LANE);
    }
    if (p < count) {
      const double *a = front + p * stride;
      sums[0] -= a[i] * *(Lane *)(a + j);
      sums[1] -= a[i] * *(Lane *)(a + j + LANE);
    }
    *(Lane *)(row + j) = sums[0] + sums[2];
    *(Lane *)(row + j + LANE) = sums[1] + sums[3];
  }
}

static int eliminate(double *front, int stride, int size, int pivots, const Lapack *lapack) {
  if (pivots >= BLAS_PIVOTS) {
    int rest = size - pivots, failed;
    double one = 1, minus_one = -1;
    lapack->potrf("L", &pivots, front, &stride, &failed);
    if (failed || !rest) return failed;
    lapack->trsm("R", "L", "T", "N", &rest, &pivots, &one, front, &stride, front + pivots, &stride);
    lapack->syrk("L", "N", &rest, &pivots, &minus_one, front + pivots, &stride, &one,
                 front + (Index)pivots * (stride + 1), &stride);
    return 0;
  }
  for (Index i = 0; i < size && pivots; i++) {
    eliminate_row(front, stride, size, i, smaller(i, pivots));
    if (i >= pivots) continue;
    double *row = front + i * stride;
    if (!(row[i] > 0)) return 1;
    double scale = 1 / sqrt(row[i]);
    for (Index j = i; j < size; j++) row[j] *= scale;
  }
  return 0;
}

static void add_cells(const Tree *tree, const Front *leaf, const double *matrices, double *front,
                      Index stride) {
  Index n = tree->cell_size;
  for (Index c = leaf->first_cell; c < leaf->end_cell; c++) {
    const double *matrix = matrices + tree->cells[c] * n * n;
    const int32_t *slots = tree->slots + c * n;
    for (Index i = 0; i < n; i++) {
      if (slots[i] < 0) continue;
      for (Index j = i; j < n; j++)
        if (slots[j] >= 0)
          front[smaller(slots[i], slots[j]) * stride + larger(slots[i], slots[j])] +=
              matrix[i * n + j];
    }
  }
}

/* Returns nonzero if a pivot is not positive. The factor's diagonal is stored inverted. */
Index factorise(const Tree *tree, const double *matrices, double *factor, double *workspace,
                const Lapack *lapack) {
  double *top = workspace, *front = workspace + tree->stack_size;
  for (const Front *f = tree->fronts; f < tree->fronts + tree->front_count; f++) {
    Index size = f->size, stride = size + 2 * LANE, rest = size - f->pivots;
    memset(front, 0, size * stride * sizeof *front);
    if (f->left < 0) add_cells(tree, f, matrices, front, stride);
    for (int c = 0; c < 2 && f->left >= 0; c++) {
      const Front *child = tree->fronts + (c ? f->left : f->right);
      Index count = child->size - child->pivots;
      top -= count * count;
      for (Index i = 0; i < count; i++) {
        double *restrict row = front + child->slots[i] * stride;
        for (Index j = i; j < count; j++) row[child->slots[j]] += top[i * count + j];
      }
    }
    if (eliminate(front, stride, size, f->pivots, lapack)) return 1;
    for (Index i = 0; i < f->pivots; i++) {
      double *row = memcpy(factor + f->offset + i * size, front + i * stride, size * sizeof *row);
      row[i] = 1 / row[i];
    }
    for (Index i = 0; i < rest; i++)
      memcpy(top + i * (rest + 1), front + (f->pivots + i) * (stride + 1), (rest - i) * sizeof *top);
    top += rest * rest;
  }
  return 0;
}
