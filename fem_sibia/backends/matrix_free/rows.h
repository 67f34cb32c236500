/* The operator of forms/transport.py on one row of cells along z, with its derivatives.
 *
 * Q1 cells with their unknowns at the Gauss points have a diagonal mass matrix, and the operator
 * L = M^-1 A is a sum of 1D operators, each acting on the four lines of two unknowns that cross a
 * cell along one axis.
 *
 * The compiler's command line defines REAL, and from Basix's tables of the 1D element on [0, 1]:
 *   POINT       the first Gauss point
 *   NEAR, FAR   the values at an end of the basis functions of the nearer and the farther point
 *   LIFT        one over a Gauss weight
 *
 * generated.h has `evaluate`, which takes a speed to the derivative of the inflow by it, and to the
 * inflow. Speed and inflow are in units of 2 epsilon.
 *
 * state     [channel][layer -1 .. nx]  [row][4a + 2b + c][nz]    a, b, c: Gauss point in x, y, z
 * velocity  [layer -2 .. nx+2][row 0 .. ny+1][axis][nz + PAD]    at vertices, in cells a unit time
 * spans     [layer -2 .. nx+2][row -1 .. ny+1][5]                see `span`
 *
 * The velocity is zero on the boundary, so a neighbour beyond it may be any finite number.
 */
#include <math.h>
#include <stddef.h>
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

/* Lambert's continued fraction, which reaches 1 at the limit and is within 1e-5 of tanh. */
INLINE float rational_tanh(float y) {
    const float limit = 6.297;
    y = y < limit ? y : limit;
    y = y > -limit ? y : -limit;
    const float s = y * y;
    const float top = (((s + 990) * s + 135135) * s + 4729725) * s + 34459425.f;
    const float bottom = (((45 * s + 13860) * s + 945945) * s + 16216200) * s + 34459425.f;
    return y * top / bottom;
}

#define tanhf rational_tanh
#include "generated.h"

enum { LANES = 32 / sizeof(real), PAD = 16 };
enum mode { FORWARD, ADJOINT, TANGENT };
/* What is kept for each of the 4 Gauss points of a face. Inflows are kept times `near * lift`. */
enum { SPEED, INFLOW, INFLOW_DERIVATIVE, D_SPEED = INFLOW_DERIVATIVE, D_INFLOW };

typedef struct {
    int nx, ny, nz, channels, strip;
    double dt, epsilon;
    const real *velocity;
    const int *spans;
} problem;

/* A row's active cells [first, last), and the cells whose lower faces touch an active one. In
 * a row that is another rank's, only the first stage is computed. */
typedef struct { int first, last, face_first, face_last, owned; } span;

/* A row of cells and its four neighbours; an unknown's values lie `nz` after the previous one's. */
typedef struct { const real *own, *below[2], *above[2]; } rows;

/* The values on a row's lower faces, and on its upper ones in x and y. */
typedef struct { const real *low[3], *high[2]; } faces;

static const real point = POINT, near = NEAR, far = FAR, lift = LIFT;

INLINE span span_of(const problem *p, int i, int j) {
    return ((const span *)p->spans)[(ptrdiff_t)(i + 2) * (p->ny + 3) + j + 1];
}

INLINE ptrdiff_t state_row(const problem *p, int c, int i, int j) {
    return (((ptrdiff_t)c * (p->nx + 2) + i + 1) * p->ny + j) * 8 * p->nz;
}

INLINE ptrdiff_t vertex_row(const problem *p, int i, int j, int axis) {
    return (((ptrdiff_t)(i + 2) * (p->ny + 2) + j) * 3 + axis) * (p->nz + PAD);
}

INLINE int kept(enum mode mode) { return mode == FORWARD ? 2 : mode == ADJOINT ? 3 : 4; }

/* Faces across x and y are one stream. Those across z are also read shifted by a cell. */
INLINE ptrdiff_t face_index(enum mode mode, ptrdiff_t nz, int axis, int what, int q, ptrdiff_t k) {
    const int plane = q * kept(mode) + what;
    return axis < 2 ? 4 * kept(mode) * k + plane * LANES : plane * (nz + LANES) + k;
}

/* Along z one more face closes a span, unless it is the boundary. */
INLINE int face_end(ptrdiff_t nz, span s, int axis) {
    return s.face_last + (axis == 2 && 0 < s.face_last && s.face_last < nz);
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
    return axis == 2 ? AT(f.low[2] + at + 1) : AT(f.high[axis] + at);
}

/* Over all cells k and the four q, this brings a row of 8 nz values into the cache. */
INLINE void fetch(const real *row, ptrdiff_t k, int q) {
    __builtin_prefetch(row + 8 * k + 2 * q * LANES);
}

INLINE void fetch_to_l2(const real *row, ptrdiff_t k, int q) {
    __builtin_prefetch(row + 8 * k + 2 * q * LANES, 0, 2);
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

/* What is kept of a row's lower faces across one axis. This loop is all arithmetic, so it also
 * fetches two rows that the stages will want `soon`. */
INLINE void face_row(const problem *p, enum mode mode, const real *direction, int axis, int i,
                     int j, real *restrict out, const real *const soon[2]) {
    const span s = span_of(p, i, j);
    const ptrdiff_t nz = p->nz, row = vertex_row(p, i, j, axis), last = face_end(nz, s, axis);
    const real *coming = p->velocity + vertex_row(p, i + (axis > 0), j + 4, axis);
    const real sharpness = 0.5 / p->epsilon, scale = near * lift, unit = scale / sharpness;
    for (ptrdiff_t k = s.face_first; k < last; k += LANES) {
        vec v[4], dv[4];
        __builtin_prefetch(coming + k);
        face_speeds(p, p->velocity + row + k, axis, v);
        if (mode == TANGENT) face_speeds(p, direction + row + k, axis, dv);
        UNROLLED (int q = 0; q < 4; q++) {
            fetch(soon[0], k, q), fetch(soon[1], k, q);
            real speeds[LANES], inflows[LANES], derivatives[LANES];
            AT(speeds) = sharpness * v[q];
            _Pragma("GCC unroll 1") for (int l = 0; l < LANES; l++) {
                real found[2] = {0};
                evaluate(speeds + l, found);
                derivatives[l] = scale * found[0], inflows[l] = unit * found[1];
            }
            vec derivative = AT(derivatives), values[4] = {v[q], AT(inflows), derivative};
            if (mode == TANGENT) values[D_SPEED] = dv[q], values[D_INFLOW] = derivative * dv[q];
            UNROLLED (int what = 0; what < kept(mode); what++)
                AT(out + face_index(mode, nz, axis, what, q, k)) = values[what];
        }
    }
}

/* out = base + factor L u over a span, or the same with the transpose of L. `base` may be `out`.
 * `speed` is SPEED or D_SPEED, and `coming` is a row to fetch into the cache meanwhile.
 *
 * The sums leave out a factor `near`. Then a trace is u0 + ratio u1, and the speed at a Gauss point
 * times the basis function's slope is v_low - ratio v_high. */
INLINE void stage(const problem *p, enum mode mode, int speed, int transposed, span s, faces f,
                  rows u, const real *base, real factor, real *out, const real *coming) {
    const real ratio = far / near, scale = near * lift;
    const real *next[2] = {u.below[0] + 8 * p->nz, u.above[1] + 8 * p->nz};
    ptrdiff_t nz = p->nz;
    factor *= near;
    for (ptrdiff_t k = s.first; k < s.last; k += LANES) {
        vec sum[8];
        UNROLLED (int axis = 0; axis < 3; axis++) {
            UNROLLED (int q = 0; q < 4; q++) {
                OPAQUE(nz);
                const int a = line_start(axis, q), b = a + (4 >> axis);
                const ptrdiff_t ia = a * nz + k, ib = b * nz + k;
                const ptrdiff_t at = face_index(mode, nz, axis, speed, q, k);
                const ptrdiff_t inflow = face_index(mode, nz, axis, speed + INFLOW, q, k);
                if (axis == 0) fetch(coming, k, q);
                /* With several channels, the last layers of a strip have left the inner caches. */
                else if (p->channels != 1) fetch_to_l2(next[axis - 1], k, q);
                vec u0 = AT(u.own + ia), u1 = AT(u.own + ib);
                vec l0 = neighbour(u, 0, axis, ia), l1 = neighbour(u, 0, axis, ib);
                vec r0 = neighbour(u, 1, axis, ia), r1 = neighbour(u, 1, axis, ib);
                vec v_low = AT(f.low[axis] + at), v_high = upper_face(f, axis, at);
                vec in_low = AT(f.low[axis] + inflow), in_high = upper_face(f, axis, inflow);
                vec out_high = scale * v_high - in_high, d0, d1;
                if (transposed) {
                    vec out_low = scale * v_low - in_low;
                    vec low = in_low * (u0 + ratio * u1) + out_low * (l1 + ratio * l0);
                    vec high = in_high * (r0 + ratio * r1) + out_high * (u1 + ratio * u0);
                    vec volume = v_low * (u0 - ratio * u1) + v_high * (u1 - ratio * u0);
                    d0 = low - ratio * high - volume;
                    d1 = ratio * low - high + volume;
                } else {
                    vec low = in_low * (u0 - l1 + ratio * (u1 - l0));
                    vec high = out_high * (r0 - u1 + ratio * (r1 - u0)), rise = u1 - u0;
                    d0 = low + v_low * rise + ratio * (high - v_high * rise);
                    d1 = high + v_high * rise + ratio * (low - v_low * rise);
                }
                if (axis) d0 += sum[a], d1 += sum[b];
                sum[a] = d0, sum[b] = d1;
            }
        }
        OPAQUE(nz);
        UNROLLED (int a = 0; a < 8; a++)
            AT(out + a * nz + k) = AT(base + a * nz + k) - factor * sum[a];
    }
}

/* The derivative of w . L u by the speed at one Gauss point of the lower face, over -near. */
INLINE vec face_derivative(vec u[4], vec w[4], vec inflow_derivative) {
    const real ratio = far / near;
    vec jump = u[2] - u[1] + ratio * (u[3] - u[0]);
    vec outside = w[1] + ratio * w[0], inside = w[2] + ratio * w[3];
    vec volume = (u[3] - u[2]) * (w[2] - ratio * w[3]) + (u[1] - u[0]) * (w[1] - ratio * w[0]);
    return jump * (near * lift * outside + inflow_derivative * (inside - outside)) + volume;
}

/* Add the derivative of after . L middle + (dual - after) . L before by a row's face speeds. */
INLINE void speed_derivatives(int nz, span s, faces f, rows before, rows middle, rows after,
                              rows dual, real *restrict out) {
    const ptrdiff_t n = nz + PAD;
    UNROLLED (int axis = 0; axis < 3; axis++) {
        const int last = face_end(nz, s, axis);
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
                const ptrdiff_t at = face_index(ADJOINT, nz, axis, INFLOW_DERIVATIVE, q, k);
                vec inflow_derivative = AT(f.low[axis] + at);
                AT(out + (4 * axis + q) * n + k) +=
                    face_derivative(m, w, inflow_derivative) + face_derivative(u, z, inflow_derivative);
            }
        }
    }
}

/* The transpose of `face_speeds`: add a row's derivatives to the vertices, and clear them. */
INLINE void to_vertices(const problem *p, span s, int i, int j, real *restrict g,
                        real *restrict gradient) {
    const ptrdiff_t n = p->nz + PAD, y = 3 * n, x = y * (p->ny + 2);
    const real whole = -near * p->dt, small = point * whole, large = whole - small;
    UNROLLED (int axis = 0; axis < 3; axis++) {
        real *to = gradient + vertex_row(p, i, j, axis);
        const real *from = g + 4 * axis * n;
        for (int k = s.face_first; k <= s.face_last; k += LANES) {
            __builtin_prefetch(to + x + 3 * y + k), __builtin_prefetch(to + 3 * y + k);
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
