/* Small dense systems, one per fine cell, for which a LAPACK call costs more than the work. */
#include "kernels.h"

INLINE void subtract(double *restrict row, double factor, const double *restrict other, Index n) {
  for (Index j = 0; j < n; j++) row[j] -= factor * other[j];
}

/* Replaces x by A^-1 x, by Gaussian elimination on the upper half of A. */
Index solve_each(Index cells, Index n, Index k, double *matrices, double *columns) {
  for (Index c = 0; c < cells; c++) {
    double *a = matrices + c * n * n, *x = columns + c * n * k;
    for (Index p = 0; p < n; p++) {
      if (!(a[p * n + p] > 0)) return NOT_DEFINITE;
      double inverse = 1 / a[p * n + p];
      a[p * n + p] = inverse;
      for (Index i = p + 1; i < n; i++) {
        subtract(a + i * n + i, a[p * n + i] * inverse, a + p * n + i, n - i);
        subtract(x + i * k, a[p * n + i] * inverse, x + p * k, k);
      }
    }
    for (Index p = n - 1; p >= 0; p--) {
      for (Index i = p + 1; i < n; i++) subtract(x + p * k, a[p * n + i], x + i * k, k);
      for (Index j = 0; j < k; j++) x[p * k + j] *= a[p * n + p];
    }
  }
  return DONE;
}
