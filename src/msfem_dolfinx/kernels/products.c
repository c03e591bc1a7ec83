/* Products of a sum of cell matrices with (dofs, k) columns. */
#include "fronts.h"

/* row += the sum of entries[j] times the columns' row dofs[j]. */
static void add_rows(double *restrict row, const double *entries, const int32_t *dofs, Index n,
                     const double *columns, Index k) {
  Index m = 0;
  for (; m + 2 * LANE <= k; m += 2 * LANE) {
    Lane sums[2] = {*(Lane *)(row + m), *(Lane *)(row + m + LANE)};
    for (Index j = 0; j < n; j++)
      EACH(l, 2) sums[l] += entries[j] * ((const Lane *)(columns + dofs[j] * k + m))[l];
    EACH(l, 2) ((Lane *)(row + m))[l] = sums[l];
  }
  for (Index j = 0; j < n; j++)
    for (Index at = m; at < k; at++) row[at] += entries[j] * columns[dofs[j] * k + at];
}

/* Adds the fixed rows of the matrix times `columns` to `out`; `rows` gives their places there. */
Index reactions(const Tree *tree, const double *matrices, const double *columns, Index k,
                const Index *rows, double *out) {
  Index n = tree->cell_size;
  for (Index at = 0; at < tree->bordering_count; at++) {
    Index c = tree->bordering[at];
    const int32_t *dofs = tree->dofmap + c * n, *slots = tree->slots + c * n;
    for (Index i = 0; i < n; i++)
      if (slots[i] < 0)
        add_rows(out + rows[dofs[i]] * k, matrices + (tree->cells[c] * n + i) * n, dofs, n, columns,
                 k);
  }
  return 0;
}

/* Adds the matrix's diagonal to `diagonal`, and the columns' squares weighted by it to `sums`. */
Index diagonal_energies(const Tree *tree, const double *matrices, const double *restrict columns,
                        Index k, double *diagonal, double *restrict sums) {
  Index n = tree->cell_size;
  for (Index c = 0; c < tree->cell_count; c++)
    for (Index i = 0; i < n; i++)
      diagonal[tree->dofmap[c * n + i]] += matrices[(tree->cells[c] * n + i) * n + i];
  for (Index dof = 0; dof < tree->dof_count; dof++, columns += k)
    for (Index m = 0; m < k; m++) sums[m] += diagonal[dof] * columns[m] * columns[m];
  return 0;
}
