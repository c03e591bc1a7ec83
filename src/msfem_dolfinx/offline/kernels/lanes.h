/* Right-hand sides are processed a few at a time, in vector registers. */
#pragma once
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t Index;
typedef double Lane __attribute__((vector_size(32), aligned(8), may_alias));
enum { LANE = 4 };

#define INLINE static inline __attribute__((always_inline))

INLINE Index smaller(Index a, Index b) { return a < b ? a : b; }
INLINE Index larger(Index a, Index b) { return a > b ? a : b; }
