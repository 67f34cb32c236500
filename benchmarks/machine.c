/* The two roofs of a roofline: fused multiply-adds from registers, and a triad from memory. */
#include <stddef.h>

typedef float vec __attribute__((vector_size(32)));

/* Each thread does 192 floating-point operations a round. */
float multiply_add(long rounds, float seed) {
    float total = 0;
#pragma omp parallel reduction(+ : total)
    {
        vec chains[12];
        for (int i = 0; i < 12; i++) chains[i] = (vec){0} + seed * (float)i;
        for (long n = 0; n < rounds; n++) {
#pragma GCC unroll 12
            for (int i = 0; i < 12; i++) chains[i] = chains[i] * 0.999f + seed;
        }
        for (int i = 0; i < 96; i++) total += chains[i / 8][i % 8];
    }
    return total;
}

void triad(size_t count, float *restrict a, const float *restrict b, const float *restrict c) {
#pragma omp parallel for simd
    for (size_t i = 0; i < count; i++) a[i] = b[i] + 3 * c[i];
}
