/* Flows along, and inverses of, trilinear vector fields; see kernels.py. Lengths are in cells.
 *
 * A point is one vector of four numbers, of which the last is spare.
 */
#include <stddef.h>

typedef float vec __attribute__((vector_size(16), aligned(4), may_alias));
typedef int ints __attribute__((vector_size(16)));
typedef double wide __attribute__((vector_size(32), aligned(8), may_alias));
typedef struct { const float *values; int size[3]; } field;

#define INLINE static inline __attribute__((always_inline))
#define PICK(v, a, b, c) __builtin_shuffle(v, (ints){a, b, c, c})

enum { BLOCK = 32, NEWTON_STEPS = 40 };
static const float tolerance = 1e-3;

INLINE vec choose(ints which, vec a, vec b) { return (vec)(((ints)a & which) | ((ints)b & ~which)); }
INLINE vec last_vertex(field f) { return (vec){f.size[0], f.size[1], f.size[2], 2} - 1; }
INLINE vec mix(vec a, vec b, float t) { return a + t * (b - a); }
INLINE float dot(vec a, vec b) { return a *= b, a[0] + a[1] + a[2]; }

INLINE vec cross(vec a, vec b) {
    return PICK(a, 1, 2, 0) * PICK(b, 2, 0, 1) - PICK(a, 2, 0, 1) * PICK(b, 1, 2, 0);
}

/* The field at a point, and with `slopes` its derivatives along the three axes. */
INLINE vec evaluate(field f, vec x, vec *slopes) {
    const vec zero = {0}, last = last_vertex(f);
    x = choose(x > zero, x, zero);
    x = choose(x < last, x, last);
    const ints cell = __builtin_convertvector(choose(x < last - 1, x, last - 1), ints);
    const vec t = x - __builtin_convertvector(cell, vec);
    const ptrdiff_t dy = 3 * f.size[2], dx = dy * f.size[1];
    const float *first = f.values + cell[0] * dx + cell[1] * dy + cell[2] * 3;
    vec edge[4], rise[4];
    _Pragma("GCC unroll 4") for (int n = 0; n < 4; n++) {
        const float *at = first + (n >> 1) * dx + (n & 1) * dy;
        /* Read from one number earlier, the upper vertex does not pass the array's end. */
        rise[n] = PICK(*(const vec *)(at + 2), 1, 2, 3) - *(const vec *)at;
        edge[n] = *(const vec *)at + t[2] * rise[n];
    }
    const vec low = mix(edge[0], edge[1], t[1]), high = mix(edge[2], edge[3], t[1]);
    if (slopes) {
        slopes[0] = high - low;
        slopes[1] = mix(edge[1] - edge[0], edge[3] - edge[2], t[0]);
        slopes[2] = mix(mix(rise[0], rise[1], t[1]), mix(rise[2], rise[3], t[1]), t[0]);
    }
    return mix(low, high, t[0]);
}

/* One point's stages wait for each other, so a block of points takes each stage together. */
void flow(ptrdiff_t start, ptrdiff_t stop, field v, int x, int y, float spacing, float time,
          int steps, float (*points)[3]) {
    const vec first = {x, y};
    const float dt = time / steps;
    for (; start < stop; start += BLOCK) {
        const int count = stop - start < BLOCK ? stop - start : BLOCK;
        float (*p)[3] = points + start;
        vec origin[BLOCK], moved[BLOCK], middle[BLOCK];
        for (int n = 0; n < count; n++)
            origin[n] = (vec){p[n][0], p[n][1], p[n][2]} / spacing - first, moved[n] = (vec){0};
        for (int step = 0; step < steps; step++) {
            for (int n = 0; n < count; n++)
                middle[n] = moved[n] + dt / 2 * evaluate(v, origin[n] + moved[n], NULL);
            for (int n = 0; n < count; n++)
                moved[n] += dt * evaluate(v, origin[n] + middle[n], NULL);
        }
        for (int n = 0; n < count; n++)
            for (int axis = 0; axis < 3; axis++) p[n][axis] += spacing * moved[n][axis];
    }
}

/* The s with s + u(target + s) = 0, by Newton's method, halving a step that does not help. */
INLINE vec invert(field u, vec target, vec shift) {
    vec step = {0}, by[3];
    float best = __builtin_inff();
    for (int n = 0; n < NEWTON_STEPS; n++) {
        const vec residual = -shift - step - evaluate(u, target + shift + step, by);
        const float error = dot(residual, residual);
        if (error >= best) {
            step /= 2;
            continue;
        }
        best = error, shift += step;
        if (error < tolerance * tolerance) break;
        const vec a = by[0] + (vec){1}, b = by[1] + (vec){0, 1}, c = by[2] + (vec){0, 0, 1};
        const vec bc = cross(b, c);
        const float det = dot(a, bc);
        step = (vec){dot(residual, bc), dot(residual, cross(c, a)), dot(residual, cross(a, b))};
        step /= det > 1e-3f ? det : 1e-3f;
    }
    return shift;
}

/* Each matrix comes as its four columns. The items are rows along z. */
void displacements(ptrdiff_t start, ptrdiff_t stop, field u, const float *guess, const wide into[4],
                   const wide affine[4], const wide back[4], int ny, int nz, float *out) {
    const field rough = {guess, {u.size[0], u.size[1], u.size[2]}};
    vec by[3];
    for (int a = 0; a < 3; a++) by[a] = __builtin_convertvector(back[a], vec);
    for (ptrdiff_t row = start; row < stop; row++) {
        const double i = row / ny, j = row % ny;
        const wide first = into[0] * i + into[1] * j + into[3];
        const wide base = affine[0] * i + affine[1] * j + affine[3];
        for (int k = 0; k < nz; k++) {
            const vec x = __builtin_convertvector(first + into[2] * (double)k, vec);
            vec sum = __builtin_convertvector(base + affine[2] * (double)k, vec);
            const ints inside = (x > 0) & (x < last_vertex(u));
            if (inside[0] & inside[1] & inside[2]) {
                const vec s = guess ? invert(u, x, evaluate(rough, x, NULL)) : evaluate(u, x, NULL);
                sum += by[0] * s[0] + by[1] * s[1] + by[2] * s[2];
            }
            for (int a = 0; a < 3; a++) out[3 * (row * nz + k) + a] = sum[a];
        }
    }
}
