/* Nested dissection of a fine mesh, and the layout of its factor. */
#include "fronts.h"

typedef struct {
  Tree *tree;
  const Index *positions; /* (cells, dim) integer coordinates */
  Index dim, leaf_cells;
  int32_t *scratch;
} Bisection;

typedef struct {
  Index axis, low, extent;
} Span;

static Index coordinate(const Bisection *bisection, Index position, Index axis) {
  return bisection->positions[bisection->tree->cells[position] * bisection->dim + axis];
}

static Span widest_span(const Bisection *bisection, Index first, Index end) {
  Span widest = {0};
  for (Index axis = 0; axis < bisection->dim; axis++) {
    Index low = INT64_MAX, high = 0;
    for (Index c = first; c < end; c++) {
      low = smaller(low, coordinate(bisection, c, axis));
      high = larger(high, coordinate(bisection, c, axis));
    }
    if (high - low > widest.extent) widest = (Span){axis, low, high - low};
  }
  return widest;
}

/* Appends the fronts of these cells to the tree, and returns the last, which is their root. */
static Index bisect(const Bisection *bisection, Index first, Index end) {
  Tree *tree = bisection->tree;
  Front front = {.first_cell = first, .end_cell = end, .left = -1, .right = -1};
  Span span = widest_span(bisection, first, end);
  if (end - first > bisection->leaf_cells && span.extent > 0) {
    Index middle = first, above = 0;
    for (Index c = first; c < end; c++) {
      if (coordinate(bisection, c, span.axis) < span.low + (span.extent + 1) / 2)
        tree->cells[middle++] = tree->cells[c];
      else
        bisection->scratch[above++] = tree->cells[c];
    }
    memcpy(tree->cells + middle, bisection->scratch, above * sizeof *tree->cells);
    front.left = bisect(bisection, first, middle);
    front.right = bisect(bisection, middle, end);
  }
  tree->fronts[tree->front_count] = front;
  return tree->front_count++;
}

/* The smallest front that holds the cells at both positions. */
static Front *common_front(const Tree *tree, Index first, Index last) {
  Front *front = tree->fronts + tree->front_count - 1;
  while (!is_leaf(front)) {
    Index middle = tree->fronts[front->left].end_cell;
    if (first < middle && last >= middle) break;
    front = tree->fronts + (last < middle ? front->left : front->right);
  }
  return front;
}

/* Numbers the free degrees of freedom front by front, and the fixed ones -1. */
static Index number_unknowns(Tree *tree, const bool *fixed, int32_t *numbers) {
  struct { int32_t first_cell, last_cell; Front *front; } *homes;
  if (!ALLOCATE(homes, tree->dof_count)) return OUT_OF_MEMORY;
  Index n = tree->cell_size, entries = tree->cell_count * n;
  for (Index at = 0; at < entries; at++) homes[tree->dofmap[at]].last_cell = at / n;
  for (Index at = entries - 1; at >= 0; at--) homes[tree->dofmap[at]].first_cell = at / n;
  for (Index dof = 0; dof < tree->dof_count; dof++) {
    homes[dof].front = common_front(tree, homes[dof].first_cell, homes[dof].last_cell);
    numbers[dof] = fixed[dof] ? -1 : homes[dof].front->pivots++;
  }
  for (Index f = 0; f < tree->front_count; f++) {
    tree->fronts[f].first_pivot = tree->unknowns;
    tree->unknowns += tree->fronts[f].pivots;
  }
  for (Index dof = 0; dof < tree->dof_count; dof++) {
    if (fixed[dof]) continue;
    numbers[dof] += homes[dof].front->first_pivot;
    tree->dofs[numbers[dof]] = dof;
  }
  free(homes);
  return DONE;
}

/* Until `link_front` has seen them, the slots of cells and fronts hold the unknowns' numbers. */
static void list_cell_unknowns(Tree *tree, const int32_t *numbers) {
  for (Index c = 0; c < tree->cell_count; c++) {
    bool borders = false;
    for (Index at = c * tree->cell_size; at < (c + 1) * tree->cell_size; at++) {
      tree->slots[at] = numbers[tree->dofmap[at]];
      borders |= tree->slots[at] < 0;
    }
    if (borders) tree->bordering[tree->bordering_count++] = c;
  }
}

typedef struct {
  int32_t *slots;
  Index count;
} List;

/* The unknowns that enter a front from one of its two children. A leaf has its cells' instead. */
static List incoming(const Tree *tree, const Front *front, int side) {
  if (is_leaf(front)) {
    Index cells = side ? 0 : front->end_cell - front->first_cell;
    return (List){tree->slots + front->first_cell * tree->cell_size, cells * tree->cell_size};
  }
  const Front *child = tree->fronts + (side ? front->right : front->left);
  return (List){child->slots, child->size - child->pivots};
}

static int ascending(const void *a, const void *b) { return *(int32_t *)a - *(int32_t *)b; }

/* Writes the distinct unknowns from `least` on to `found`, ascending, and returns their count. */
static Index merge(const List lists[2], Index least, int32_t *found, int32_t *place_of) {
  Index count = 0;
  for (int side = 0; side < 2; side++)
    for (Index at = 0; at < lists[side].count; at++) {
      int32_t unknown = lists[side].slots[at];
      if (unknown < least) continue;
      /* Whatever an earlier front has left in `place_of`, it is right only if this one put it. */
      Index place = place_of[unknown];
      if (place >= 0 && place < count && found[place] == unknown) continue;
      place_of[unknown] = count;
      found[count++] = unknown;
    }
  qsort(found, count, sizeof *found, ascending);
  return count;
}

/* Finds what a front passes up, and where its cells or children land in it. */
static Index link_front(Tree *tree, Front *front, int32_t *slot_of) {
  List lists[2] = {incoming(tree, front, 0), incoming(tree, front, 1)};
  int32_t *passed;
  if (!ALLOCATE(passed, lists[0].count + lists[1].count)) return OUT_OF_MEMORY;
  Index count = merge(lists, front->first_pivot + front->pivots, passed, slot_of);
  front->size = front->pivots + count;
  for (Index at = 0; at < front->pivots; at++) slot_of[front->first_pivot + at] = at;
  for (Index at = 0; at < count; at++) slot_of[passed[at]] = front->pivots + at;
  for (int side = 0; side < 2; side++)
    for (int32_t *slot = lists[side].slots; slot < lists[side].slots + lists[side].count; slot++)
      if (*slot >= 0) *slot = slot_of[*slot];
  if (ALLOCATE(front->places, padded(front->size) + count))
    front->slots = memcpy(front->places + padded(front->size), passed, count * sizeof *passed);
  free(passed);
  return front->places ? DONE : OUT_OF_MEMORY;
}

static Index update_size(const Front *front) { return update_stride(front) * update_stride(front); }

/* From the root down, given the front's first place on the path and in the stack of updates. */
static void lay_out(Tree *tree, Front *front, const Front *parent, Index place, Index update) {
  for (Index at = 0; at < front->pivots; at++) front->places[at] = place++;
  for (Index at = front->pivots; at < front->size; at++)
    front->places[at] = parent->places[front->slots[at - front->pivots]];
  front->update = update;
  update += update_size(front);
  tree->stack_size = larger(tree->stack_size, update);
  tree->path = larger(tree->path, place);
  tree->largest = larger(tree->largest, padded(front->size));
  if (is_leaf(front)) {
    tree->largest_leaf = larger(tree->largest_leaf, padded(front->size));
    return;
  }
  Front *left = tree->fronts + front->left;
  lay_out(tree, left, front, place, update);
  lay_out(tree, tree->fronts + front->right, front, place, update + update_size(left));
}

static Index build(const Bisection *bisection, const Index *dofmap, const bool *fixed) {
  Tree *tree = bisection->tree;
  Index n = tree->cell_size;
  for (Index c = 0; c < tree->cell_count; c++) tree->cells[c] = c;
  Index root = bisect(bisection, 0, tree->cell_count);
  Front *shrunk = realloc(tree->fronts, tree->front_count * sizeof *shrunk);
  if (shrunk) tree->fronts = shrunk;
  for (Index at = 0; at < tree->cell_count * n; at++) {
    Index dof = dofmap[tree->cells[at / n] * n + at % n];
    if (dof < 0 || dof >= tree->dof_count) return OUT_OF_RANGE;
    tree->dofmap[at] = dof;
  }
  if (number_unknowns(tree, fixed, bisection->scratch) != DONE) return OUT_OF_MEMORY;
  list_cell_unknowns(tree, bisection->scratch);
  for (Front *front = tree->fronts; front <= tree->fronts + root; front++) {
    if (link_front(tree, front, bisection->scratch) != DONE) return OUT_OF_MEMORY;
    front->offset = tree->factor_size;
    tree->factor_size += front->pivots * padded(front->size);
    for (Index row = front->size - front->pivots; row < front->size; row++) {
      tree->entries += row + 1;
      tree->products += row * (row + 1) / 2;
    }
  }
  lay_out(tree, tree->fronts + root, NULL, 1, 0);
  tree->factor_size += CACHE_LINE;
  tree->factorise_workspace = factorise_workspace(tree);
  tree->solve_workspace = solve_workspace(tree);
  return DONE;
}

/* `positions` are the cells' integer coordinates. Parts of at most `leaf_cells` stay whole. */
Index analyse(Tree *tree, Index cells, Index cell_size, const Index *dofmap, Index dofs,
              const bool *fixed, Index dim, const Index *positions, Index leaf_cells) {
  if (cells < 1 || larger(cells, dofs) > INT32_MAX / WIDTH) return OUT_OF_RANGE;
  *tree = (Tree){.cell_count = cells, .cell_size = cell_size, .dof_count = dofs};
  Bisection bisection = {tree, positions, dim, leaf_cells, NULL};
  bool allocated = ALLOCATE(tree->fronts, 2 * cells) && ALLOCATE(tree->cells, cells) &&
                   ALLOCATE(tree->dofmap, cells * cell_size) && ALLOCATE(tree->dofs, dofs) &&
                   ALLOCATE(tree->slots, cells * cell_size) && ALLOCATE(tree->bordering, cells) &&
                   ALLOCATE(bisection.scratch, larger(cells, dofs));
  Index status = allocated ? build(&bisection, dofmap, fixed) : OUT_OF_MEMORY;
  free(bisection.scratch);
  return status;
}

void release(Tree *tree) {
  for (Index f = 0; f < tree->front_count; f++) free(tree->fronts[f].places);
  free(tree->fronts);
  free(tree->cells);
  free(tree->dofmap);
  free(tree->slots);
  free(tree->dofs);
  free(tree->bordering);
}
