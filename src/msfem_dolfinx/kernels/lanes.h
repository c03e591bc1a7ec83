/* Right-hand sides are processed a few at a time, in vector registers. */
#pragma once
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t Index;
#ifdef __AVX512F__
enum { LANE = 8 };
#elif defined __AVX__
enum { LANE = 4 };
#else
enum { LANE = 2 };
#endif
typedef double Lane __attribute__((vector_size(8 * LANE), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))

INLINE Index smaller(Index a, Index b) { return a < b ? a : b; }
INLINE Index larger(Index a, Index b) { return a > b ? a : b; }
