/* The loop of every pointwise kernel.
 *
 * generated.h has `evaluate` and four counts. Its inputs are ARRAYS arrays and then NUMBERS numbers.
 * Its outputs are STORED arrays and then SUMMED sums.
 */
#include "generated.h"
#ifdef __SSE__
#include <immintrin.h>
#endif

#define UNROLLED _Pragma("GCC unroll 256") for

/* Without spans, a row is a block of this many entries, over which a sum stays accurate. */
enum { BLOCK = 2048 };

/* Smaller results are stored as zero: the sweeps would crawl on the denormals that they lead to. */
static const REAL negligible = 1e-30;

/* Evaluate the rows from `first` up to `last`, and add to `sums`.
 *
 * `spans` has the first and last entry of each row, with `size` rows in a layer, and `strides` has
 * each array's bytes from one layer and from one row to the next. If `spans` is null, the arrays
 * are contiguous and have `size` entries. */
void run(long first, long last, const int *spans, long size, char *const *addresses,
         const long *strides, const double *numbers, double *sums) {
#ifdef __SSE__
    const unsigned flags = _mm_getcsr();
    _mm_setcsr(flags | 0x8040); /* denormals count as zero */
#endif
    REAL given[NUMBERS + 1];
    UNROLLED (int n = 0; n < NUMBERS; n++) given[n] = numbers[n];
    for (long row = first; row < last; row++) {
        const long start = spans ? spans[2 * row] : row * BLOCK;
        const long stop = spans ? spans[2 * row + 1] : start + BLOCK < size ? start + BLOCK : size;
        if (start >= stop) continue;
        const long i = spans ? row / size : 0, j = spans ? row % size : 0;
        REAL *array[ARRAYS + STORED + 1], total[SUMMED + 1] = {0};
        UNROLLED (int n = 0; n < ARRAYS + STORED; n++) {
            const long offset = spans ? i * strides[2 * n] + j * strides[2 * n + 1] : 0;
            array[n] = (REAL *)(addresses[n] + offset);
        }
        _Pragma("GCC ivdep") for (long k = start; k < stop; k++) {
            REAL in[ARRAYS + NUMBERS + 1], out[STORED + SUMMED] = {0};
            UNROLLED (int n = 0; n < ARRAYS; n++) in[n] = array[n][k];
            UNROLLED (int n = 0; n < NUMBERS; n++) in[ARRAYS + n] = given[n];
            evaluate(in, out);
            UNROLLED (int n = 0; n < STORED; n++) {
                const REAL magnitude = sizeof(REAL) == 4 ? fabsf(out[n]) : fabs(out[n]);
                array[ARRAYS + n][k] = magnitude < negligible ? 0 : out[n];
            }
            UNROLLED (int n = 0; n < SUMMED; n++) total[n] += out[STORED + n];
        }
        UNROLLED (int n = 0; n < SUMMED; n++) sums[n] += total[n];
    }
#ifdef __SSE__
    _mm_setcsr(flags);
#endif
}
