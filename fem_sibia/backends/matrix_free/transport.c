/* One midpoint step of forms/transport.py on a uniform box, with its adjoint and its tangent.
 *
 * Q1 cells with their unknowns at the Gauss points have a diagonal mass matrix, and the operator
 * L = M^-1 A is a sum of 1D operators, each acting on the four lines of two unknowns that cross a
 * cell along one axis. A thread takes a strip of rows and marches through the layers, keeping
 * three layers of the face speeds and of the first stage in its cache: a step reads and writes
 * each state once, for all axes, both stages and all channels.
 *
 * The compiler's command line defines REAL, and from Basix's tables of the 1D element on [0, 1]:
 *   POINT       the first Gauss point
 *   NEAR, FAR   the values at an end of the basis functions of the nearer and the farther point
 *   SLOPE       the derivative of the second basis function
 *   LIFT        one over a Gauss weight
 *
 * state     [channel][layer -2 .. nx+1][row][4a + 2b + c][nz]    a, b, c: Gauss point in x, y, z
 * velocity  [layer -2 .. nx+2][row 0 .. ny+1][axis][nz + PAD]    at vertices, in cells per unit time
 * spans     [layer -2 .. nx+2][row -1 .. ny+1][4]                see `span`
 *
 * The velocity is zero on the boundary, so a neighbour beyond it may be any finite number.
 */
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <math.h>
#ifdef __SSE__
#include <immintrin.h>
#endif

typedef REAL real;
typedef real vec __attribute__((vector_size(32), aligned(sizeof(real)), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 12") for
/* Offsets from a stride are cheaper to compute again than to keep, by the dozen, on the stack. */
#define OPAQUE(stride) __asm__ volatile("" : "+r"(stride))
#define AT(pointer) (*(vec *)(pointer))

enum { LANES = 32 / sizeof(real), PAD = 16 };
enum mode { FORWARD, ADJOINT, TANGENT };
/* What is kept for each of the 12 Gauss points on the three lower faces of a cell. */
enum { SPEED = 0, INFLOW = 12, INFLOW_SLOPE = 24, D_SPEED = 24, D_INFLOW = 36 };

typedef struct {
    int nx, ny, nz, channels, strip;
    double dt, epsilon;
    const real *velocity;
    const int *spans;
} problem;

/* A row's active cells [first, last), and the cells whose lower faces touch an active one. */
typedef struct { int first, last, face_first, face_last; } span;

/* A row of cells and its four neighbours; an unknown's values lie `nz` after the previous one's. */
typedef struct { const real *own, *below[2], *above[2]; } rows;

/* The face values of a row, and of the next rows in x and in y. */
typedef struct { const real *own, *above[2]; } faces;

static const real point = POINT, near = NEAR, far = FAR, slope = SLOPE, lift = LIFT;

INLINE span span_of(const problem *p, int i, int j) {
    return ((const span *)p->spans)[(ptrdiff_t)(i + 2) * (p->ny + 3) + j + 1];
}

INLINE ptrdiff_t state_row(const problem *p, int c, int i, int j) {
    return (((ptrdiff_t)c * (p->nx + 4) + i + 2) * p->ny + j) * 8 * p->nz;
}

INLINE ptrdiff_t vertex_row(const problem *p, int i, int j, int axis) {
    return (((ptrdiff_t)(i + 2) * (p->ny + 2) + j) * 3 + axis) * (p->nz + PAD);
}

INLINE ptrdiff_t face_index(ptrdiff_t nz, int axis, int q, ptrdiff_t k) {
    return (4 * axis + q) * (nz + PAD) + k;
}

/* The first unknown on line q along an axis; the second follows at `4 >> axis`. */
INLINE int line_start(int axis, int q) {
    return axis == 0 ? q : axis == 1 ? (q & 1) + 2 * (q & 2) : 2 * q;
}

INLINE vec neighbour(rows u, int up, int axis, ptrdiff_t at) {
    if (axis == 2) return AT(u.own + at + (up ? 1 : -1));
    return AT((up ? u.above[axis] : u.below[axis]) + at);
}

INLINE vec upper_face(faces f, int axis, ptrdiff_t at) {
    return axis == 2 ? AT(f.own + at + 1) : AT(f.above[axis] + at);
}

INLINE vec vector_tanh(vec y) {
    if (sizeof(real) == 8) {
        for (int l = 0; l < LANES; l++) y[l] = tanh(y[l]);
        return y;
    }
    /* Lambert's continued fraction, which reaches 1 at the limit and is within 1e-5 of tanh. */
    const real limit = 6.297;
#ifdef __AVX__
    y = (vec)_mm256_max_ps(_mm256_min_ps((__m256)y, _mm256_set1_ps(limit)), _mm256_set1_ps(-limit));
#else
    for (int l = 0; l < LANES; l++) y[l] = y[l] > limit ? limit : y[l] < -limit ? -limit : y[l];
#endif
    vec s = y * y;
    vec top = (((s + 990) * s + 135135) * s + 4729725) * s + (real)34459425.;
    vec bottom = (((45 * s + 13860) * s + 945945) * s + 16216200) * s + (real)34459425.;
    return y * top / bottom;
}

/* The normal component at the four Gauss points of the lower face, from its four vertices. */
INLINE void face_speeds(const problem *p, const real *v, int axis, vec out[4]) {
    ptrdiff_t y = 3 * (p->nz + PAD), x = y * (p->ny + 2);
    ptrdiff_t slow = axis == 0 ? y : x, fast = axis == 2 ? y : 1;
    vec a = AT(v), b = AT(v + fast), c = AT(v + slow), d = AT(v + slow + fast);
    vec ac = point * (c - a), bd = point * (d - b);
    vec e = a + ac, f = b + bd, g = c - ac, h = d - bd;
    vec ef = point * (f - e), gh = point * (h - g);
    out[0] = e + ef, out[1] = f - ef, out[2] = g + gh, out[3] = h - gh;
}

INLINE void face_row(const problem *p, enum mode mode, const real *direction, int i, int j,
                     real *restrict out) {
    const span s = span_of(p, i, j);
    const ptrdiff_t n = p->nz + PAD;
    const real sharpness = 0.5 / p->epsilon, half = 0.5;
    if (s.face_first >= s.face_last) return;
    UNROLLED (int axis = 0; axis < 3; axis++) {
        const ptrdiff_t row = vertex_row(p, i, j, axis);
        const real *velocity = p->velocity + row;
        for (int k = s.face_first; k < s.face_last + (axis == 2); k += LANES) {
            vec v[4], dv[4];
            face_speeds(p, velocity + k, axis, v);
            if (mode == TANGENT) face_speeds(p, direction + row + k, axis, dv);
            UNROLLED (int q = 0; q < 4; q++) {
                real *to = out + (4 * axis + q) * n + k;
                vec y = sharpness * v[q], t = vector_tanh(y), sigmoid = half + half * t;
                vec derivative = sigmoid + half * y * (1 - t * t);
                AT(to + SPEED * n) = v[q];
                AT(to + INFLOW * n) = v[q] * sigmoid;
                if (mode == ADJOINT) AT(to + INFLOW_SLOPE * n) = derivative;
                if (mode == TANGENT) {
                    AT(to + D_SPEED * n) = dv[q];
                    AT(to + D_INFLOW * n) = derivative * dv[q];
                }
            }
        }
    }
}

/* out = base + factor L u over a span, or the same with the transpose of L. `base` may be `out`.
 * The sums leave out the factor near^2 lift, which saves a multiplication in every trace. */
INLINE void stage(int transposed, ptrdiff_t nz, int first, int last, faces f, rows u,
                  const real *base, real factor, real *out, const real *coming) {
    const real unit = near * near * lift, ratio = far / near, steep = slope / unit;
    factor *= unit;
    for (ptrdiff_t k = first; k < last; k += LANES) {
        vec sum[8];
        UNROLLED (int axis = 0; axis < 3; axis++) {
            UNROLLED (int q = 0; q < 4; q++) {
                OPAQUE(nz);
                const int a = line_start(axis, q), b = a + (4 >> axis);
                const ptrdiff_t ia = a * nz + k, ib = b * nz + k, at = face_index(nz, axis, q, k);
                const ptrdiff_t inflow = at + face_index(nz, 0, INFLOW, 0);
                if (axis == 0) __builtin_prefetch(coming + ia), __builtin_prefetch(coming + ib);
                vec u0 = AT(u.own + ia), u1 = AT(u.own + ib);
                vec l0 = neighbour(u, 0, axis, ia), l1 = neighbour(u, 0, axis, ib);
                vec r0 = neighbour(u, 1, axis, ia), r1 = neighbour(u, 1, axis, ib);
                vec v_low = AT(f.own + at), v_high = upper_face(f, axis, at);
                vec in_low = AT(f.own + inflow), in_high = upper_face(f, axis, inflow);
                vec change = v_high - v_low;
                vec v0 = v_low + point * change, v1 = v_high - point * change;
                vec d0, d1;
                if (transposed) {
                    vec low = in_low * (u0 + ratio * u1) + (v_low - in_low) * (l1 + ratio * l0);
                    vec high = in_high * (r0 + ratio * r1) + (v_high - in_high) * (u1 + ratio * u0);
                    vec volume = v0 * u0 + v1 * u1;
                    d0 = low - ratio * high - steep * volume;
                    d1 = ratio * low - high + steep * volume;
                } else {
                    vec low = in_low * (u0 - l1 + ratio * (u1 - l0));
                    vec high = (v_high - in_high) * (r0 - u1 + ratio * (r1 - u0));
                    vec gradient = steep * (u1 - u0);
                    d0 = low + ratio * high + v0 * gradient;
                    d1 = high + ratio * low + v1 * gradient;
                }
                if (axis) d0 += sum[a], d1 += sum[b];
                sum[a] = d0, sum[b] = d1;
            }
        }
        OPAQUE(nz);
        UNROLLED (int a = 0; a < 8; a++) AT(out + a * nz + k) = AT(base + a * nz + k) - factor * sum[a];
    }
}

/* The derivative of w . L u by the speed at one Gauss point of the lower face. */
INLINE vec face_derivative(vec u[4], vec w[4], vec inflow_slope) {
    vec jump = near * (u[2] - u[1]) + far * (u[3] - u[0]);
    vec outside = far * w[0] + near * w[1], inside = near * w[2] + far * w[3];
    vec volume = (u[3] - u[2]) * (w[2] + point * (w[3] - w[2])) +
                 (u[1] - u[0]) * (w[1] + point * (w[0] - w[1]));
    return -(lift * jump * (outside + inflow_slope * (inside - outside)) + slope * volume);
}

/* Add the derivative of after . L middle + (dual - after) . L before by a row's face speeds. */
INLINE void speed_derivatives(int nz, span s, const real *f, rows before, rows middle, rows after,
                              rows dual, real *restrict out) {
    const ptrdiff_t n = nz + PAD;
    UNROLLED (int axis = 0; axis < 3; axis++) {
        int last = s.face_last + (axis == 2 && s.face_last < nz);
        for (int q = 0; q < 4; q++) {
            for (int k = s.face_first; k < last; k += LANES) {
                vec u[4], m[4], w[4], z[4];
                UNROLLED (int e = 0; e < 2; e++) {
                    ptrdiff_t at = (ptrdiff_t)(line_start(axis, q) + e * (4 >> axis)) * nz + k;
                    u[e] = neighbour(before, 0, axis, at), u[2 + e] = AT(before.own + at);
                    m[e] = neighbour(middle, 0, axis, at), m[2 + e] = AT(middle.own + at);
                    w[e] = neighbour(after, 0, axis, at), w[2 + e] = AT(after.own + at);
                    z[e] = neighbour(dual, 0, axis, at) - w[e];
                    z[2 + e] = AT(dual.own + at) - w[2 + e];
                }
                const ptrdiff_t at = (4 * axis + q) * n + k;
                vec inflow_slope = AT(f + at + INFLOW_SLOPE * n);
                AT(out + at) += face_derivative(m, w, inflow_slope) +
                                face_derivative(u, z, inflow_slope);
            }
        }
    }
}

/* The transpose of `face_speeds`: add dt times a row's derivatives to the vertices, and clear them. */
INLINE void to_vertices(const problem *p, span s, int i, int j, real *restrict g,
                        real *restrict gradient) {
    const ptrdiff_t n = p->nz + PAD, y = 3 * n, x = y * (p->ny + 2);
    const real small = point * p->dt, large = p->dt - small;
    UNROLLED (int axis = 0; axis < 3; axis++) {
        real *to = gradient + vertex_row(p, i, j, axis);
        const real *from = g + 4 * axis * n;
        for (int k = s.face_first; k <= s.face_last; k += LANES) {
            UNROLLED (int end = 0; end <= (axis == 2); end++) {
                vec t[2];
                UNROLLED (int q = 0; q < 2; q++) {
                    const real *a = from + 2 * q * n + k, *b = a + n;
                    if (axis < 2) t[q] = large * (AT(a) + AT(b - 1)) + small * (AT(b) + AT(a - 1));
                    else t[q] = end ? small * AT(a) + large * AT(b) : large * AT(a) + small * AT(b);
                }
                vec shift = point * (t[1] - t[0]);
                AT(to + end * y + k) += t[0] + shift;
                AT(to + end * y + (axis == 0 ? y : x) + k) += t[1] - shift;
            }
        }
    }
    for (int q = 0; q < 12; q++)
        for (int k = s.face_first; k <= s.face_last; k += LANES) AT(g + q * n + k) = (vec){0};
}

/* One thread's three layers of a strip. Stage rows are zero outside the span last written. */
typedef struct {
    real *faces, *stages, *derivatives;
    span *written;
    ptrdiff_t face_size, stage_size;
    int height, fields;
} ring;

INLINE ptrdiff_t slot(const ring *r, int i, int row) { return (i + 3) % 3 * r->height + row + 1; }

INLINE faces faces_at(const ring *r, int i, int row, ptrdiff_t offset) {
    const real *own = r->faces + slot(r, i, row) * r->face_size + offset;
    return (faces){own, {r->faces + slot(r, i + 1, row) * r->face_size + offset, own + r->face_size}};
}

INLINE real *stage_at(const ring *r, int field, int i, int row) {
    return r->stages + (slot(r, i, row) * r->fields + field) * r->stage_size;
}

INLINE rows stage_rows(const ring *r, int field, int i, int row) {
    return (rows){stage_at(r, field, i, row),
                  {stage_at(r, field, i - 1, row), stage_at(r, field, i, row - 1)},
                  {stage_at(r, field, i + 1, row), stage_at(r, field, i, row + 1)}};
}

INLINE rows state_rows(const problem *p, const real *u, int c, int i, int j) {
    const ptrdiff_t y = 8 * p->nz, x = y * p->ny;
    u += state_row(p, c, i, j);
    return (rows){u, {u - x, u - y}, {u + x, u + y}};
}

INLINE void reuse_slot(const problem *p, ring *r, int i, int row, span s) {
    span *old = r->written + slot(r, i, row);
    real *values = stage_at(r, 0, i, row);
    for (int k = old->first; k < old->last; k += LANES)
        if (k < s.first || k >= s.last)
            for (int a = 0; a < 8 * r->fields; a++) AT(values + (ptrdiff_t)a * p->nz + k) = (vec){0};
    *old = s;
}

/* `other` is the adjoint after the step or the tangent before it; `out` is its counterpart. */
INLINE void march(const problem *p, enum mode mode, ring *r, int j0, int j1, const real *u,
                  const real *other, const real *direction, real *out, real *gradient) {
    const int nz = p->nz, channels = p->channels;
    const ptrdiff_t perturbed = D_SPEED * (nz + PAD);
    const real dt = p->dt, half = p->dt / 2;
    for (int i = -2; i <= p->nx; i++) {
        for (int j = j0 - 1; j <= j1 + 1; j++)
            face_row(p, mode, direction, i + 1, j, (real *)faces_at(r, i + 1, j - j0, 0).own);
        for (int j = j0 - 1; j <= j1 && i >= -1; j++) {
            const span s = span_of(p, i, j);
            const faces f = faces_at(r, i, j - j0, 0), df = faces_at(r, i, j - j0, perturbed);
            reuse_slot(p, r, i, j - j0, s);
            for (int c = 0; c < channels && s.first < s.last; c++) {
                rows before = state_rows(p, u, c, i, j);
                if (mode != ADJOINT || gradient)
                    stage(0, nz, s.first, s.last, f, before, before.own, half, stage_at(r, c, i, j - j0), before.above[0] + 8 * nz);
                if (mode == FORWARD) continue;
                rows given = state_rows(p, other, c, i, j);
                real *to = stage_at(r, channels + c, i, j - j0);
                stage(mode == ADJOINT, nz, s.first, s.last, f, given, given.own, half, to, given.above[0] + 8 * nz);
                if (mode == TANGENT) stage(0, nz, s.first, s.last, df, before, to, half, to, to);
            }
        }
        for (int j = j0, h = i - 1; j < j1 && h >= 0; j++) {
            const span s = span_of(p, h, j);
            if (s.face_first >= s.face_last) continue;
            const faces f = faces_at(r, h, j - j0, 0), df = faces_at(r, h, j - j0, perturbed);
            for (int c = 0; c < channels; c++) {
                const ptrdiff_t row = state_row(p, c, h, j);
                rows middle = stage_rows(r, c, h, j - j0);
                if (mode == FORWARD) {
                    stage(0, nz, s.first, s.last, f, middle, u + row, dt, out + row, out + row + 8 * nz);
                    continue;
                }
                rows second = stage_rows(r, channels + c, h, j - j0);
                if (out) stage(mode == ADJOINT, nz, s.first, s.last, f, second, other + row, dt, out + row, out + row + 8 * nz);
                if (mode == TANGENT) stage(0, nz, s.first, s.last, df, middle, out + row, dt, out + row, out + row);
                else if (gradient)
                    speed_derivatives(nz, s, f.own, state_rows(p, u, c, h, j), middle,
                                      state_rows(p, other, c, h, j), second, r->derivatives);
            }
            if (mode == ADJOINT && gradient) to_vertices(p, s, h, j, r->derivatives, gradient);
        }
    }
}

/* Lay a ring out in this thread's scratch memory. Returns 0 when there is no memory. */
static int prepare(const problem *p, enum mode mode, ring *r) {
    static _Thread_local char *scratch;
    static _Thread_local size_t capacity;
    r->height = p->strip + 3;
    r->fields = p->channels * (mode == FORWARD ? 1 : 2);
    r->face_size = (mode == FORWARD ? 24 : mode == ADJOINT ? 36 : 48) * (p->nz + PAD);
    r->stage_size = 8 * p->nz;
    size_t slots = 3 * r->height, faces = slots * r->face_size;
    size_t stages = slots * r->fields * r->stage_size, derivatives = 12 * (p->nz + PAD);
    size_t cleared = (stages + derivatives + 2 * PAD) * sizeof(real) + slots * sizeof(span);
    size_t size = (faces * sizeof(real) + cleared + 63) / 64 * 64;
    if (size > capacity) {
        free(scratch);
        capacity = (scratch = aligned_alloc(64, size)) ? size : 0;
        if (!scratch) return 0;
    }
    r->faces = (real *)scratch;
    r->stages = r->faces + faces + PAD;
    r->derivatives = r->stages + stages + PAD;
    r->written = (span *)(r->derivatives + derivatives);
    memset(r->faces + faces, 0, cleared);
    return 1;
}

/* Far from an edge the solution decays into denormal numbers, which many processors crawl on. */
INLINE unsigned flush_denormals(unsigned restore) {
#ifdef __SSE__
    unsigned old = _mm_getcsr();
    _mm_setcsr(restore ? restore : old | 0x8040);
    return old;
#else
    return restore;
#endif
}

/* Neighbouring strips share a row of vertices, so even and odd strips add to a gradient each. */
#define SWEEP(mode, other, direction, gradient)                                                   \
    int failed = 0;                                                                               \
    _Pragma("omp parallel reduction(| : failed)") {                                               \
        ring r;                                                                                   \
        const problem local = *p;                                                                 \
        const unsigned flags = flush_denormals(0);                                                \
        failed = !prepare(p, mode, &r);                                                           \
        _Pragma("omp for schedule(dynamic)") for (int n = 0; n < strips(p); n++) {                \
            const int strip = from_the_middle(n, strips(p)), j0 = strip * p->strip;               \
            const int j1 = j0 + p->strip < p->ny ? j0 + p->strip : p->ny;                         \
            if (!failed) march(&local, mode, &r, j0, j1, u, other, direction, out, gradient);     \
        }                                                                                         \
        flush_denormals(flags);                                                                   \
    }                                                                                             \
    return failed

INLINE int strips(const problem *p) { return (p->ny + p->strip - 1) / p->strip; }

/* The middle strips of a brain are the largest; taking them first evens out the threads. */
INLINE int from_the_middle(int n, int count) { return count / 2 + (n % 2 ? -(n + 1) / 2 : n / 2); }

int step(const problem *p, const real *u, real *out) { SWEEP(FORWARD, NULL, NULL, NULL); }

int step_tangent(const problem *p, const real *u, const real *du, const real *dv, real *out) {
    SWEEP(TANGENT, du, dv, NULL);
}

/* `out`, or both gradients, may be null. */
int step_adjoint(const problem *p, const real *u, const real *after, real *out, real *even,
                 real *odd) {
    SWEEP(ADJOINT, after, NULL, strip % 2 ? odd : even);
}
