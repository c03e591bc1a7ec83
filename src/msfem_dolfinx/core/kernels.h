/* Each package with C kernels declares them in a kernels.h, which core/kernels.py reads too.

   The size of each array that Python passes stands in brackets, and is checked against them. For
   a member of a structure the brackets open its comment. Matrices are stored row by row. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

typedef int64_t Index;

/* A negative Index that a kernel returns becomes an exception. */
enum { OUT_OF_RANGE = -2, OUT_OF_MEMORY = -1, DONE = 0, NOT_DEFINITE = 1 };
