/* What all kernels share: the processor's vectors of doubles, and memory. */
#pragma once
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#ifdef __AVX512F__
enum { LANE = 8 };
#elif defined __AVX__
enum { LANE = 4 };
#else
enum { LANE = 2 };
#endif
typedef double Lane __attribute__((vector_size(8 * LANE), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))

/* Points `array` at `count` zeros. False if there is no memory for them. */
#define ALLOCATE(array, count) (((array) = calloc(larger(count, 1), sizeof *(array))) != NULL)

INLINE Index smaller(Index a, Index b) { return a < b ? a : b; }
INLINE Index larger(Index a, Index b) { return a > b ? a : b; }

/* A vector that straddles two cache lines takes twice as long to load. */
enum { CACHE_LINE = 8 }; /* doubles */
INLINE double *aligned(const double *start) { return (double *)(((uintptr_t)start + 63) & -64); }
