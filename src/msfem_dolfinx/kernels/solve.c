/* Forward and backward substitution with the factor of factorise.c. */
#include "fronts.h"

#define EACH_LANE for (int l = 0; l < lanes; l++)

/* Two sums at once hide the latency of each multiply-add, and halve the loads. */
INLINE void subtract_pair(int lanes, Lane *first, Lane *second, const double *a, const double *b,
                          Index step, const Lane *x, Index count) {
  Lane s[4], t[4];
  EACH_LANE s[l] = first[l], t[l] = second[l];
  for (Index j = 0; j < count; j++) EACH_LANE {
      s[l] -= a[j * step] * x[j * lanes + l];
      t[l] -= b[j * step] * x[j * lanes + l];
    }
  EACH_LANE first[l] = s[l], second[l] = t[l];
}

INLINE void forward(int lanes, const Front *f, const double *upper, Lane *x) {
  Lane *pivots = x + f->first_pivot * lanes;
  Index size = f->size;
  for (Index i = 0; i < f->pivots; i += 2) {
    Index k = smaller(i + 1, f->pivots - 1);
    Lane *a = pivots + i * lanes, *b = pivots + k * lanes;
    subtract_pair(lanes, a, b, upper + i, upper + k, size, pivots, i);
    EACH_LANE a[l] *= upper[i * size + i];
    if (k > i) EACH_LANE b[l] = (b[l] - upper[i * size + k] * a[l]) * upper[k * size + k];
  }
  for (Index i = f->pivots; i < size; i += 2) {
    Index k = smaller(i + 1, size - 1);
    subtract_pair(lanes, x + f->rest[i - f->pivots] * lanes, x + f->rest[k - f->pivots] * lanes,
                  upper + i, upper + k, size, pivots, f->pivots);
  }
}

INLINE void backward(int lanes, const Front *f, const double *upper, Lane *x, Lane *known) {
  Lane *pivots = x + f->first_pivot * lanes;
  Index size = f->size;
  for (Index i = f->pivots; i < size; i++)
    EACH_LANE known[i * lanes + l] = x[f->rest[i - f->pivots] * lanes + l];
  for (Index i = f->pivots - 1; i >= 0; i -= 2) {
    Index k = larger(i - 1, 0);
    Lane *a = pivots + i * lanes, *b = pivots + k * lanes;
    subtract_pair(lanes, a, b, upper + i * size + i + 1, upper + k * size + i + 1, 1,
                  known + (i + 1) * lanes, size - i - 1);
    EACH_LANE known[i * lanes + l] = a[l] *= upper[i * size + i];
    if (k < i)
      EACH_LANE known[k * lanes + l] = b[l] =
          (b[l] - upper[k * size + i] * a[l]) * upper[k * size + k];
  }
}

/* A mode's load lies along one face, so most fronts see none of it on the way up. */
static int is_zero(const double *values, Index count) {
  for (Index at = 0; at < count; at++)
    if (values[at] != 0) return 0;
  return 1;
}

INLINE void substitute(int lanes, const Tree *tree, const double *factor, Lane *x) {
  const Front *end = tree->fronts + tree->front_count;
  for (const Front *f = tree->fronts; f < end; f++)
    if (!is_zero((double *)(x + f->first_pivot * lanes), f->pivots * lanes * LANE))
      forward(lanes, f, factor + f->offset, x);
  for (const Front *f = end; f-- > tree->fronts;)
    if (f->pivots) backward(lanes, f, factor + f->offset, x, x + tree->unknowns * lanes);
}

INLINE void copy(double *to, const double *from, Index count) {
  Index m = 0;
  for (; m + LANE <= count; m += LANE) *(Lane *)(to + m) = *(const Lane *)(from + m);
#pragma GCC unroll 8
  for (int l = 0; l < LANE - 1; l++)
    if (m + l < count) to[m + l] = from[m + l];
}

static void move_fixed_values(const Tree *tree, const double *matrices, double *columns, Index k) {
  Index n = tree->cell_size;
  for (Index at = 0; at < tree->bordering_count; at++) {
    Index c = tree->bordering[at];
    const int32_t *dofs = tree->dofmap + c * n, *slots = tree->slots + c * n;
    for (Index j = 0; j < n; j++)
      for (Index i = 0; i < n && slots[j] < 0; i++) {
        if (slots[i] < 0) continue;
        double entry = matrices[(tree->cells[c] * n + j) * n + i];
        double *restrict load = columns + dofs[i] * k;
        for (Index m = 0; m < k; m++) load[m] -= entry * columns[dofs[j] * k + m];
      }
  }
}

/* `columns` is dofs x k: values where fixed and loads elsewhere, replaced by the solutions. */
Index solve(const Tree *tree, const double *matrices, const double *factor, double *columns,
            Index k, double *workspace) {
  move_fixed_values(tree, matrices, columns, k);
  Index left = (k + LANE - 1) / LANE;
  for (Index start = 0; left;) {
    int lanes = left == 5 || left == 6 ? 3 : smaller(left, 4);
    Index width = lanes * LANE, count = smaller(width, k - start);
    for (Index dof = 0; dof < tree->dof_count; dof++) {
      if (tree->number[dof] < 0) continue;
      double *row = workspace + tree->number[dof] * width;
      *(Lane *)(row + width - LANE) = (Lane){0};
      copy(row, columns + dof * k + start, count);
    }
    /* Constant widths let the compiler keep the sums in registers. */
    if (lanes == 4) substitute(4, tree, factor, (Lane *)workspace);
    if (lanes == 3) substitute(3, tree, factor, (Lane *)workspace);
    if (lanes == 2) substitute(2, tree, factor, (Lane *)workspace);
    if (lanes == 1) substitute(1, tree, factor, (Lane *)workspace);
    for (Index dof = 0; dof < tree->dof_count; dof++)
      if (tree->number[dof] >= 0)
        copy(columns + dof * k + start, workspace + tree->number[dof] * width, count);
    start += width, left -= lanes;
  }
  return 0;
}

/* Adds the fixed rows of the matrix times `columns` to `out`; `rows` gives their places there. */
Index reactions(const Tree *tree, const double *matrices, const double *columns, Index k,
                const Index *rows, double *out) {
  Index n = tree->cell_size;
  for (Index at = 0; at < tree->bordering_count; at++) {
    Index c = tree->bordering[at];
    const int32_t *dofs = tree->dofmap + c * n, *slots = tree->slots + c * n;
    for (Index i = 0; i < n; i++)
      for (Index j = 0; j < n && slots[i] < 0; j++) {
        double entry = matrices[(tree->cells[c] * n + i) * n + j];
        double *restrict row = out + rows[dofs[i]] * k;
        for (Index m = 0; m < k; m++) row[m] += entry * columns[dofs[j] * k + m];
      }
  }
  return 0;
}
