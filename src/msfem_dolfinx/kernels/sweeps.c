/* The fronts and sweeps of online/dissection.py. Matrices and unknowns x k vectors are row-major. */
#include "lanes.h"

typedef struct {
  void (*gemm)(char *, char *, int *, int *, int *, double *, const double *, int *, const double *,
               int *, double *, double *, int *);
} Blas;

typedef struct {
  Index factor, rows; /* where its size x pivots matrix M starts, and the list of its rows */
  Index pivots, size; /* the pivots' rows come first, and are consecutive */
} Step;

/* Add the lower half of a symmetric count x count block to that of a front, which is stored as its
   first `pivots` columns and the square that is left. Rows may repeat, or be -1 for nowhere. */
Index extend_add(Index count, const Index *rows, const double *block, Index pivots, Index size,
                 double *columns, double *square) {
  for (Index i = 0; i < count; i++)
    for (Index j = 0; j <= i; j++) {
      Index row = larger(rows[i], rows[j]), column = smaller(rows[i], rows[j]);
      if (column < 0) continue;
      double *entry = column < pivots ? columns + row * pivots + column
                                      : square + (row - pivots) * (size - pivots) + column - pivots;
      *entry += block[i * count + j] * (row == column && i != j ? 2 : 1);
    }
  return 0;
}

/* For one vector, BLAS takes twice as long on such short rows as memory does. Both of these
   need `pivots` >= LANE: the last lanes of a row overlap the ones before. */
static void times_vector(const double *m, Index size, Index pivots, const double *in, double *out) {
  Index last = pivots - LANE, before = (pivots - 1) / LANE * LANE;
  Lane rest = *(const Lane *)(in + last);
  for (Index l = 0; l < before - last; l++) rest[l] = 0;
  for (Index i = 0; i < size; i++, m += pivots) {
    Lane sums = *(const Lane *)(m + last) * rest;
    for (Index j = 0; j < before; j += LANE) sums += *(const Lane *)(m + j) * *(const Lane *)(in + j);
    for (int half = LANE / 2; half; half /= 2)
      for (int l = 0; l < half; l++) sums[l] += sums[l + half];
    out[i] = sums[0];
  }
}

static void vector_times(const double *m, Index size, Index pivots, const double *in, double *out) {
  Index last = pivots - LANE, before = (pivots - 1) / LANE * LANE;
  Lane rest = {0};
  memset(out, 0, before * sizeof *out);
  for (Index i = 0; i < size; i++, m += pivots) {
    double factor = in[i];
    for (Index j = 0; j < before; j += LANE) *(Lane *)(out + j) += *(const Lane *)(m + j) * factor;
    rest += *(const Lane *)(m + last) * factor;
  }
  *(Lane *)(out + last) = rest;
}

/* out = M in, or M^T in */
static void multiply(const Blas *blas, int transposed, const double *m, int size, int pivots,
                     const double *in, double *out, int k) {
  double one = 1, zero = 0;
  if (k == 1 && pivots >= LANE)
    (transposed ? vector_times : times_vector)(m, size, pivots, in, out);
  else if (transposed)
    blas->gemm("N", "T", &k, &pivots, &size, &one, in, &k, m, &pivots, &zero, out, &k);
  else
    blas->gemm("N", "N", &k, &size, &pivots, &one, in, &k, m, &pivots, &zero, out, &k);
}

Index sweep_up(Index count, const Step *steps, const double *factors, const Index *rows,
               const Blas *blas, double *restrict x, Index k, double *restrict front) {
  for (const Step *s = steps; s < steps + count; s++) {
    const Index *at = rows + s->rows;
    multiply(blas, 0, factors + s->factor, s->size, s->pivots, x + at[0] * k, front, k);
    memcpy(x + at[0] * k, front, s->pivots * k * sizeof *x);
    for (Index i = s->pivots; i < s->size; i++)
      for (Index m = 0; m < k; m++) x[at[i] * k + m] += front[i * k + m];
  }
  return 0;
}

Index sweep_down(Index count, const Step *steps, const double *factors, const Index *rows,
                 const Blas *blas, double *restrict x, Index k, double *restrict front) {
  for (const Step *s = steps + count; s-- > steps;) {
    const Index *at = rows + s->rows;
    for (Index i = 0; i < s->size; i++)
      for (Index m = 0; m < k; m++) front[i * k + m] = x[at[i] * k + m];
    multiply(blas, 1, factors + s->factor, s->size, s->pivots, front, x + at[0] * k, k);
  }
  return 0;
}
