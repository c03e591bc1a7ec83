/* Nested dissection of a fine mesh: builds the Tree of fronts.h. */
#include "fronts.h"

typedef struct {
  Tree *tree;
  const Index *positions; /* cells x dim integer coordinates */
  Index dim, leaf_cells;
  int32_t *scratch;
} Bisection;

static Index bisect(Bisection *b, Index first, Index end) {
  Tree *tree = b->tree;
  int32_t *cells = tree->cells;
  Index axis = 0, extent = 0, low = 0;
  for (Index a = 0; a < b->dim; a++) {
    Index least = INT64_MAX, most = 0;
    for (Index c = first; c < end; c++) {
      least = smaller(least, b->positions[cells[c] * b->dim + a]);
      most = larger(most, b->positions[cells[c] * b->dim + a]);
    }
    if (most - least > extent) axis = a, extent = most - least, low = least;
  }
  Front front = {.first_cell = first, .end_cell = end, .left = -1, .right = -1};
  if (end - first > b->leaf_cells && extent > 0) {
    Index middle = first, above = 0;
    for (Index c = first; c < end; c++) {
      if (b->positions[cells[c] * b->dim + axis] < low + (extent + 1) / 2)
        cells[middle++] = cells[c];
      else
        b->scratch[above++] = cells[c];
    }
    memcpy(cells + middle, b->scratch, above * sizeof *cells);
    front.left = bisect(b, first, middle);
    front.right = bisect(b, middle, end);
  }
  tree->fronts[tree->front_count] = front;
  return tree->front_count++;
}

/* Number each free degree of freedom in the front where its last cell joins its first. */
static void number_unknowns(Tree *tree, const Index *fixed, int32_t *number) {
  Index n = tree->cell_size;
  Index *first = calloc(3 * tree->dof_count, sizeof *first);
  Index *last = first + tree->dof_count, *home = last + tree->dof_count;
  for (Index at = 0; at < tree->cell_count * n; at++) last[tree->dofmap[at]] = at / n;
  for (Index at = tree->cell_count * n; at--;) first[tree->dofmap[at]] = at / n;
  for (Index dof = 0; dof < tree->dof_count; dof++) {
    if (fixed[dof]) continue;
    Front *front = tree->fronts + tree->front_count - 1;
    while (front->left >= 0) {
      Index middle = tree->fronts[front->left].end_cell;
      if (first[dof] < middle && last[dof] >= middle) break;
      front = tree->fronts + (last[dof] < middle ? front->left : front->right);
    }
    home[dof] = front - tree->fronts;
    first[dof] = front->pivots++;
  }
  for (Index f = 0; f < tree->front_count; f++) {
    tree->fronts[f].first_pivot = tree->unknowns;
    tree->unknowns += tree->fronts[f].pivots;
  }
  for (Index dof = 0; dof < tree->dof_count; dof++) {
    number[dof] = fixed[dof] ? -1 : tree->fronts[home[dof]].first_pivot + first[dof];
    if (!fixed[dof]) tree->dofs[number[dof]] = dof;
  }
  free(first);
}

static int ascending(const void *a, const void *b) { return *(int32_t *)a - *(int32_t *)b; }

/* Find what a front passes up, and where its cells or children land in it. */
static void link_front(Tree *tree, Front *front, int32_t *place) {
  Index n = tree->cell_size, count = 0, beyond = front->first_pivot + front->pivots;
  Front *children[2] = {tree->fronts + larger(front->left, 0), tree->fronts + larger(front->right, 0)};
  int32_t *entries[2] = {tree->slots + front->first_cell * n, NULL};
  Index lengths[2] = {(front->end_cell - front->first_cell) * n, 0};
  for (int c = 0; c < 2 && front->left >= 0; c++) {
    entries[c] = children[c]->slots;
    lengths[c] = children[c]->size - children[c]->pivots;
  }
  int32_t *rest = malloc((lengths[0] + lengths[1] + 1) * sizeof *rest);
  for (int c = 0; c < 2; c++)
    for (Index at = 0; at < lengths[c]; at++)
      if (entries[c][at] >= beyond) rest[count++] = entries[c][at];
  qsort(rest, count, sizeof *rest, ascending);
  Index distinct = 0;
  for (Index at = 0; at < count; at++)
    if (!at || rest[at] != rest[at - 1]) rest[distinct++] = rest[at];

  for (Index at = 0; at < front->pivots; at++) place[front->first_pivot + at] = at;
  for (Index at = 0; at < distinct; at++) place[rest[at]] = front->pivots + at;
  for (int c = 0; c < 2; c++)
    for (Index at = 0; at < lengths[c]; at++)
      if (entries[c][at] >= 0) entries[c][at] = place[entries[c][at]];
  front->size = front->pivots + distinct;
  front->places = malloc((padded(front->size) + distinct + 1) * sizeof *rest);
  front->slots = memcpy(front->places + padded(front->size), rest, distinct * sizeof *rest);
  free(rest);
}

static Index update_size(const Front *front) {
  Index count = padded(front->size) - first_passed(front);
  return count * count;
}

/* From the root down: the front's first place on the path, and the workspace that is free. */
static void lay_out(Tree *tree, Front *front, const Front *parent, Index place, Index unused) {
  for (Index at = 0; at < padded(front->size); at++)
    front->places[at] = at < front->pivots ? place + at
                        : at < front->size ? parent->places[front->slots[at - front->pivots]]
                                           : 0;
  front->update = unused;
  unused += update_size(front), place += front->pivots;
  tree->stack_size = larger(tree->stack_size, unused);
  tree->path = larger(tree->path, place);
  tree->largest = larger(tree->largest, padded(front->size));
  if (front->left < 0) {
    tree->largest_leaf = larger(tree->largest_leaf, padded(front->size));
    return;
  }
  Front *left = tree->fronts + front->left;
  lay_out(tree, left, front, place, unused);
  lay_out(tree, tree->fronts + front->right, front, place, unused + update_size(left));
}

Tree *analyse(Index cell_count, Index cell_size, const Index *dofmap, Index dof_count,
              const Index *fixed, Index dim, const Index *positions, Index leaf_cells) {
  Tree *tree = calloc(1, sizeof *tree);
  Index entries = cell_count * cell_size;
  *tree = (Tree){.cell_count = cell_count, .cell_size = cell_size, .dof_count = dof_count};
  tree->fronts = malloc(2 * cell_count * sizeof(Front));
  tree->cells = malloc((2 * cell_count + 2 * entries + dof_count) * sizeof(int32_t));
  tree->bordering = tree->cells + cell_count;
  tree->dofmap = tree->bordering + cell_count;
  tree->slots = tree->dofmap + entries;
  tree->dofs = tree->slots + entries;
  int32_t *scratch = malloc(larger(cell_count, dof_count) * sizeof *scratch);

  for (Index c = 0; c < cell_count; c++) tree->cells[c] = c;
  bisect(&(Bisection){tree, positions, dim, leaf_cells, scratch}, 0, cell_count);
  tree->fronts = realloc(tree->fronts, tree->front_count * sizeof(Front));
  for (Index at = 0; at < entries; at++)
    tree->dofmap[at] = dofmap[tree->cells[at / cell_size] * cell_size + at % cell_size];
  number_unknowns(tree, fixed, scratch);
  for (Index c = 0; c < cell_count; c++) {
    int borders = 0;
    for (Index at = c * cell_size; at < (c + 1) * cell_size; at++)
      borders |= (tree->slots[at] = scratch[tree->dofmap[at]]) < 0;
    if (borders) tree->bordering[tree->bordering_count++] = c;
  }

  for (Front *front = tree->fronts; front < tree->fronts + tree->front_count; front++) {
    link_front(tree, front, scratch);
    front->offset = tree->factor_size;
    tree->factor_size += front->pivots * padded(front->size);
  }
  lay_out(tree, tree->fronts + tree->front_count - 1, NULL, 1, 0);
  free(scratch);
  return tree;
}

Index release(Tree *tree) {
  for (Index f = 0; f < tree->front_count; f++) free(tree->fronts[f].places);
  free(tree->fronts);
  free(tree->cells);
  free(tree);
  return 0;
}
