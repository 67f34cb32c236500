/* One midpoint step of forms/transport.py on a uniform box, with its adjoint and its tangent.
 *
 * A thread takes a strip of rows and marches through the layers. At each row it computes the faces'
 * values, the first stage, and the second stage of the layer before. So a step reads and writes
 * each state once, for all axes, both stages and all channels, and the rest stays in the cache.
 */
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "rows.h"

/* The latest rows of a march, layer after layer. A new row takes the place of one just read. */
typedef struct { real *values; ptrdiff_t size; int capacity, now; } ring;

/* One thread's. A row of `stages` holds `fields` states, and is zero outside the span `written`. */
typedef struct {
    ring faces[3], stages;
    real *derivatives;
    span *written;
    int fields, height;
} workspace;

/* `other` is the adjoint after the step or the tangent before it; `out` is its counterpart. */
typedef struct { const real *u, *other, *direction; real *out, *gradient; } operands;

INLINE void advance(ring *r) { r->now = r->now + 1 < r->capacity ? r->now + 1 : 0; }

INLINE real *ago(const ring *r, int back) {
    return r->values + (r->now - back + (r->now < back ? r->capacity : 0)) * r->size;
}

/* The newest faces across x and y are a row's upper ones. */
INLINE faces faces_ago(const workspace *w, int back) {
    const ring *f = w->faces;
    return (faces){{ago(f, back + w->height), ago(f + 1, back + 1), ago(f + 2, back)},
                   {ago(f, back), ago(f + 1, back)}};
}

/* The first stage around the row one layer back. */
INLINE rows stage_rows(const problem *p, const workspace *w, int field) {
    const ring *r = &w->stages;
    const int h = w->height, at = field * 8 * p->nz;
    return (rows){ago(r, h) + at, {ago(r, 2 * h) + at, ago(r, h + 1) + at},
                  {ago(r, 0) + at, ago(r, h - 1) + at}};
}

INLINE rows state_rows(const problem *p, const real *u, int c, int i, int j) {
    const ptrdiff_t y = 8 * p->nz, x = y * p->ny;
    u += state_row(p, c, i, j);
    return (rows){u, {u - x, u - y}, {u + x, u + y}};
}

INLINE real *new_stage_row(const problem *p, workspace *w, span s) {
    span *old = w->written + w->stages.now;
    real *values = ago(&w->stages, 0);
    for (int k = old->first; k < old->last; k += LANES)
        if (k < s.first || k >= s.last)
            for (int a = 0; a < 8 * w->fields; a++) AT(values + a * p->nz + k) = (vec){0};
    *old = s;
    return values;
}

INLINE void first_stage(const problem *p, enum mode mode, workspace *w, operands x, int i, int j) {
    const span s = span_of(p, i, j);
    const faces f = faces_ago(w, 0);
    const ptrdiff_t row = 8 * p->nz;
    const real half = p->dt / 2;
    real *values = new_stage_row(p, w, s);
    for (int c = 0; c < p->channels && s.first < s.last; c++) {
        rows u = state_rows(p, x.u, c, i, j);
        if (mode != ADJOINT || x.gradient)
            stage(p, mode, SPEED, 0, s, f, u, u.own, half, values + c * row, u.above[0] + row);
        if (mode == FORWARD) continue;
        rows z = state_rows(p, x.other, c, i, j);
        real *to = values + (p->channels + c) * row;
        stage(p, mode, SPEED, mode == ADJOINT, s, f, z, z.own, half, to, z.above[0] + row);
        if (mode == TANGENT) stage(p, mode, D_SPEED, 0, s, f, u, to, half, to, to);
    }
}

INLINE void second_stage(const problem *p, enum mode mode, workspace *w, operands x, int i, int j) {
    const span s = span_of(p, i, j);
    if (!s.owned || s.face_first >= s.face_last) return;
    const faces f = faces_ago(w, w->height);
    const ptrdiff_t nz = p->nz;
    const real dt = p->dt;
    for (int c = 0; c < p->channels; c++) {
        const ptrdiff_t row = state_row(p, c, i, j);
        rows middle = stage_rows(p, w, c);
        rows last = mode == FORWARD ? middle : stage_rows(p, w, p->channels + c);
        if (mode != ADJOINT || x.out) {
            const real *base = (mode == FORWARD ? x.u : x.other) + row;
            real *to = x.out + row;
            stage(p, mode, SPEED, mode == ADJOINT, s, f, last, base, dt, to, to + 8 * nz);
            if (mode == TANGENT) stage(p, mode, D_SPEED, 0, s, f, middle, to, dt, to, to);
        }
        if (mode == ADJOINT && x.gradient)
            speed_derivatives(nz, s, f, state_rows(p, x.u, c, i, j), middle,
                              state_rows(p, x.other, c, i, j), last, w->derivatives);
    }
    if (mode == ADJOINT && x.gradient) to_vertices(p, s, i, j, w->derivatives, x.gradient);
}

/* The rows j0 .. j1-1 need the first stage of one more on every side, and those their faces. */
INLINE void march(const problem *p, enum mode mode, workspace *w, operands x, int j0, int j1) {
    w->height = j1 - j0 + 3;
    for (int i = -2; i <= p->nx; i++) {
        for (int j = j0 - 2; j <= j1; j++) {
            UNROLLED (int axis = 0; axis < 3; axis++) advance(w->faces + axis);
            advance(&w->stages);
            const rows u = state_rows(p, x.u, 0, i, j);
            const real *soon[3][2] = {{u.above[0], ago(w->faces, w->height)},
                                      {u.below[0], ago(w->faces, 2 * w->height)},
                                      {u.above[1], ago(&w->stages, 2 * w->height)}};
            UNROLLED (int axis = 0; axis < 3; axis++)
                if ((axis == 0 || i >= -1) && (axis == 1 || j >= j0 - 1))
                    face_row(p, mode, x.direction, axis, i + (axis == 0), j + (axis == 1),
                             ago(w->faces + axis, 0), soon[axis]);
            if (i >= -1 && j >= j0 - 1) first_stage(p, mode, w, x, i, j);
            if (i >= 1 && j >= j0 && j < j1) second_stage(p, mode, w, x, i - 1, j);
        }
    }
}

/* This thread's memory, cleared, in huge pages if there are any. Null when there is none. */
static real *scratch(size_t size) {
    static _Thread_local void *memory;
    static _Thread_local size_t capacity;
    const size_t page = 1 << 21, wanted = (size + page - 1) / page * page;
    if (size > capacity) {
        free(memory);
        capacity = (memory = aligned_alloc(page, wanted)) ? wanted : 0;
        if (!memory) return NULL;
#ifdef MADV_HUGEPAGE
        madvise(memory, capacity, MADV_HUGEPAGE);
#endif
    }
    return memset(memory, 0, size);
}

/* Returns 0 when there is no memory. */
static int prepare(const problem *p, enum mode mode, workspace *w) {
    const int height = p->strip + 3, two_layers = 2 * height + 1;
    const size_t derivatives = 12 * (p->nz + PAD);
    ring *rings[] = {w->faces, w->faces + 1, w->faces + 2, &w->stages};
    for (int axis = 0; axis < 3; axis++)
        w->faces[axis] = (ring){.size = 4 * kept(mode) * (p->nz + LANES * (axis == 2)),
                                .capacity = axis == 0 ? two_layers : height + 2};
    w->fields = p->channels * (mode == FORWARD ? 1 : 2);
    w->stages = (ring){.size = w->fields * 8 * p->nz, .capacity = two_layers};
    size_t count = derivatives;
    for (int n = 0; n < 4; n++) count += rings[n]->size * rings[n]->capacity + PAD;
    real *next = scratch(count * sizeof(real) + two_layers * sizeof(span));
    if (!next) return 0;
    for (int n = 0; n < 4; n++) {
        rings[n]->values = next;
        next += rings[n]->size * rings[n]->capacity + PAD;
    }
    w->derivatives = next;
    w->written = (span *)(next + derivatives);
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

/* The strip that starts at row j0. Returns 1 when there is no memory. */
INLINE int sweep(const problem *given, enum mode mode, operands x, int j0) {
    const problem p = *given;
    const int j1 = j0 + p.strip < p.ny ? j0 + p.strip : p.ny;
    workspace w;
    if (!prepare(&p, mode, &w)) return 1;
    const unsigned flags = flush_denormals(0);
    /* The compiler makes a leaner copy for the commonest case. */
    if (mode == FORWARD && p.channels == 1) march(&p, mode, &w, x, j0, j1);
    else march(&p, mode, &w, x, j0, j1);
    flush_denormals(flags);
    return 0;
}

int step(const problem *p, const real *u, real *out, int j0) {
    return sweep(p, FORWARD, (operands){.u = u, .out = out}, j0);
}

int step_tangent(const problem *p, const real *u, const real *du, const real *dv, real *out,
                 int j0) {
    return sweep(p, TANGENT, (operands){u, du, dv, out}, j0);
}

/* Neighbouring strips share a row of vertices, so even and odd strips add to a gradient each.
 * `out`, or both gradients, may be null. */
int step_adjoint(const problem *p, const real *u, const real *after, real *out, real *even,
                 real *odd, int j0) {
    return sweep(p, ADJOINT, (operands){u, after, NULL, out, j0 / p->strip % 2 ? odd : even}, j0);
}
