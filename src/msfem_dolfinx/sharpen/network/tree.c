/* Spanning forests of the strongest links. The node GROUND stands for all that lies outside. */
#include "kernels.h"

enum { GROUND = -1, NONE = -1, UNREACHED = -2, WEAKNESSES = 2048 };

/* The half links that leave the nodes reached so far, in a first-in first-out list per weakness.
   Half link h leads from ends[h] to ends[h ^ 1]. */
typedef struct {
  const int32_t *weakness;
  int32_t *leaving, *next; /* a list for each node, which `next` links until it is queued */
  int32_t heads[WEAKNESSES], tails[WEAKNESSES], least;
} Queue;

static void reach(Queue *queue, int32_t node) {
  for (int32_t half = queue->leaving[node + 1], following; half != NONE; half = following) {
    int32_t weakness = queue->weakness[half / 2];
    following = queue->next[half];
    queue->next[half] = NONE;
    if (queue->heads[weakness] == NONE) queue->heads[weakness] = half;
    else queue->next[queue->tails[weakness]] = half;
    queue->tails[weakness] = half;
    queue->least = smaller(queue->least, weakness);
  }
}

static int32_t strongest(Queue *queue) {
  while (queue->least < WEAKNESSES && queue->heads[queue->least] == NONE) queue->least++;
  if (queue->least == WEAKNESSES) return NONE;
  int32_t half = queue->heads[queue->least];
  queue->heads[queue->least] = queue->next[half];
  return half;
}

/* Prim's algorithm from the ground, and then from each of the `seeds` that it has not reached. Ties
   go breadth first, which keeps the paths short. `order` has parents before children, a `stem` is
   the half link to a node from its parent, and a node's root is its ancestor next to the ground. */
Index grow_forest(Index nodes, Index links, const int32_t *ends, const int32_t *weakness,
                  const int32_t *seeds, int32_t *order, int32_t *parents, int32_t *stems,
                  int32_t *roots) {
  for (Index link = 0; link < links; link++)
    if (weakness[link] < 0 || weakness[link] >= WEAKNESSES) return OUT_OF_RANGE;
  Queue queue = {.weakness = weakness, .least = WEAKNESSES};
  if (!ALLOCATE(queue.leaving, nodes + 1 + 2 * links)) return OUT_OF_MEMORY;
  queue.next = queue.leaving + nodes + 1;
  for (int at = 0; at < WEAKNESSES; at++) queue.heads[at] = NONE;
  for (Index node = GROUND; node < nodes; node++) queue.leaving[node + 1] = NONE;
  for (Index half = 2 * links - 1; half >= 0; half--) {
    queue.next[half] = queue.leaving[ends[half] + 1];
    queue.leaving[ends[half] + 1] = half;
  }
  for (Index node = 0; node < nodes; node++) parents[node] = UNREACHED;
  reach(&queue, GROUND);
  for (Index listed = 0; listed < nodes;) {
    int32_t half = strongest(&queue), node = half == NONE ? *seeds++ : ends[half ^ 1];
    if (node == GROUND || parents[node] != UNREACHED) continue;
    parents[node] = half == NONE ? GROUND : ends[half];
    roots[node] = parents[node] == GROUND ? node : roots[parents[node]];
    stems[node] = half;
    order[listed++] = node;
    reach(&queue, node);
  }
  free(queue.leaving);
  return DONE;
}

/* Replaces each node's value by the sum over its subtree. `order` has parents before children. */
void sum_subtrees(Index n, const int32_t *order, const int32_t *parents, double *values) {
  for (Index i = n - 1; i >= 0; i--)
    if (parents[order[i]] >= 0) values[parents[order[i]]] += values[order[i]];
}
