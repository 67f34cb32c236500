/* The two roofs of a roofline: fused multiply-adds from registers, and a triad from memory. */
#include <stddef.h>

typedef float vec __attribute__((vector_size(32)));

/* 192 floating-point operations a round. */
float multiply_add(long rounds, float seed) {
    float total = 0;
    vec chains[12];
    for (int i = 0; i < 12; i++) chains[i] = (vec){0} + seed * (float)i;
    for (long n = 0; n < rounds; n++) {
#pragma GCC unroll 12
        for (int i = 0; i < 12; i++) chains[i] = chains[i] * 0.999f + seed;
    }
    for (int i = 0; i < 96; i++) total += chains[i / 8][i % 8];
    return total;
}

__attribute__((optimize("O3")))
void triad(size_t start, size_t stop, float *restrict a, const float *restrict b, const float *c) {
    for (size_t i = start; i < stop; i++) a[i] = b[i] + 3 * c[i];
}
