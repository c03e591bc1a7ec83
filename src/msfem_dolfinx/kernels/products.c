/* Products of (dofs, k) columns with a sum of cell matrices, and with each other. */
#include "fronts.h"

enum { BLOCK = 64 }; /* rows, of which a strip stays in the first cache */

/* row += scale times the sum of entries[j] times the columns' row dofs[j]. */
static void add_rows(double *restrict row, double scale, const double *entries, const int32_t *dofs,
                     Index n, const double *columns, Index k) {
  Index m = 0;
  for (; m + 2 * LANE <= k; m += 2 * LANE) {
    Lane sums[2] = {{0}};
    for (Index j = 0; j < n; j++)
      EACH(l, 2) sums[l] += entries[j] * ((const Lane *)(columns + dofs[j] * k + m))[l];
    EACH(l, 2) ((Lane *)(row + m))[l] += scale * sums[l];
  }
  for (Index j = 0; j < n; j++)
    for (Index at = m; at < k; at++) row[at] += scale * entries[j] * columns[dofs[j] * k + at];
}

/* Adds the fixed rows of the matrix times `columns` to `out`; `rows` gives their places there. */
Index reactions(const Tree *tree, const Matrices *matrices, const double *columns, Index k,
                const Index *rows, double *out) {
  Index n = tree->cell_size;
  for (Index at = 0; at < tree->bordering_count; at++) {
    Index c = tree->bordering[at], cell = tree->cells[c];
    const int32_t *dofs = tree->dofmap + c * n, *slots = tree->slots + c * n;
    for (Index i = 0; i < n; i++)
      if (slots[i] < 0)
        add_rows(out + rows[dofs[i]] * k, matrices->scales[cell],
                 matrices->entries + cell * matrices->step + i * n, dofs, n, columns, k);
  }
  return 0;
}

/* Adds the matrix's diagonal to `diagonal`, and the columns' squares weighted by it to `sums`. */
Index diagonal_energies(const Tree *tree, const Matrices *matrices, const double *restrict columns,
                        Index k, double *diagonal, double *restrict sums) {
  Index n = tree->cell_size;
  for (Index c = 0; c < tree->cell_count; c++) {
    const double *matrix = matrices->entries + tree->cells[c] * matrices->step;
    for (Index i = 0; i < n; i++)
      diagonal[tree->dofmap[c * n + i]] += matrices->scales[tree->cells[c]] * matrix[i * n + i];
  }
  for (Index dof = 0; dof < tree->dof_count; dof++, columns += k)
    for (Index m = 0; m < k; m++) sums[m] += diagonal[dof] * columns[m] * columns[m];
  return 0;
}

INLINE void add_tile(int lanes, double *out, Index stride, double factors[][ROWS],
                     const double **rows, Index count, Index column) {
  Lane tile[ROWS][4] = {{{0}}};
  for (Index at = 0; at < count; at++)
    subtract_outer(ROWS, lanes, tile, factors[at], 1, (const Lane *)(rows[at] + column));
  EACH(r, ROWS) EACH(l, lanes) ((Lane *)(out + r * stride + column))[l] -= tile[r][l];
}

/* out += left[picks]^T right, for (any, k) and (n, l) matrices. It skips the zeros of the first.

   Whole tiles are written, so `out` is (k + 4, l + 8). */
Index sparse_products(Index n, const Index *picks, const double *left, Index k, const double *right,
                      Index l, double *out) {
  double last[BLOCK][LANE] = {{0}}, factors[BLOCK][ROWS];
  const double *rows[BLOCK], *tails[BLOCK];
  Index whole = l / LANE * LANE, stride = l + 8;
  for (Index start = 0; start < n; start += BLOCK) {
    Index height = smaller(BLOCK, n - start);
    for (Index i = 0; i < height; i++)
      memcpy(last[i], right + (start + i) * l + whole, (l - whole) * sizeof(double));
    for (Index first = 0; first < k; first += ROWS) {
      Index count = 0;
      for (Index i = 0; i < height; i++) {
        int any = 0;
        EACH(r, ROWS) {
          factors[count][r] = first + r < k ? left[picks[start + i] * k + first + r] : 0;
          any |= factors[count][r] != 0;
        }
        rows[count] = right + (start + i) * l, tails[count] = last[i], count += any;
      }
      double *target = out + first * stride;
      for (Index j = 0; j < whole && count; j += WIDTH * LANE)
        WITH_CONSTANT(smaller((whole - j) / LANE, WIDTH), add_tile, target, stride, factors, rows,
                      count, j)
      add_tile(1, target + whole, stride, factors, tails, count, 0);
    }
  }
  return 0;
}
