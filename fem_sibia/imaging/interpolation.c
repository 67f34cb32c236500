/* Trilinear interpolation, its derivative and its transpose; see interpolation.py.
 *
 * Each function takes the items [start, stop). Positions are found in double precision.
 */
#include <stddef.h>

typedef REAL real;
typedef struct { real *values; ptrdiff_t size[3], channels; double to_index[3][4]; } lattice;

/* Along one axis: the offsets of the two neighbours, their weights, and the weights' slopes. */
typedef struct { ptrdiff_t at[2]; real weight[2], slope[2]; } pair;

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8") for

INLINE void locate(const lattice *l, double x, double y, double z, double index[3]) {
    UNROLLED (int a = 0; a < 3; a++) {
        const double *row = l->to_index[a];
        index[a] = row[0] * x + row[1] * y + row[3] + row[2] * z;
    }
}

/* A neighbour outside the lattice has no weight. NaN goes on into the weights. */
INLINE void neighbours(const lattice *l, const double index[3], pair around[3]) {
    ptrdiff_t stride = l->channels;
    UNROLLED (int a = 2; a >= 0; a--) {
        const ptrdiff_t n = l->size[a];
        const double x = index[a] < -2 ? -2 : index[a] > n ? n : index[a];
        const ptrdiff_t i = x == x ? (ptrdiff_t)(x + 2) - 2 : 0;
        UNROLLED (int e = 0; e < 2; e++) {
            const int inside = 0 <= i + e && i + e < n;
            around[a].at[e] = inside * (i + e) * stride;
            around[a].weight[e] = inside * (e ? x - i : i + 1 - x);
            around[a].slope[e] = inside * (2 * e - 1);
        }
        stride *= n;
    }
}

#define CORNERS                                                                                   \
    UNROLLED (int n = 0, i = 0, j = 0, k = 0; n < 8; n++, i = n >> 2, j = n >> 1 & 1, k = n & 1)
#define VALUE(l, p) l->values[p[0].at[i] + p[1].at[j] + p[2].at[k] + c]

static void blend_at_edge(const lattice *l, const double index[3], real *out) {
    pair p[3];
    neighbours(l, index, p);
    for (int c = 0; c < l->channels; c++) {
        real sum = 0;
        CORNERS sum += p[0].weight[i] * p[1].weight[j] * p[2].weight[k] * VALUE(l, p);
        out[c] = sum;
    }
}

INLINE void blend(const lattice *l, int channels, const double index[3], real *restrict out) {
    int within = 1, beyond = 0;
    UNROLLED (int a = 0; a < 3; a++) within &= index[a] >= 0 && index[a] < l->size[a] - 1;
    if (!within) {
        UNROLLED (int a = 0; a < 3; a++) beyond |= index[a] <= -1 || index[a] >= l->size[a];
        if (!beyond) return blend_at_edge(l, index, out);
        for (int c = 0; c < channels; c++) out[c] = 0;
        return;
    }
    const ptrdiff_t i = index[0], j = index[1], k = index[2];
    const ptrdiff_t z = channels, y = z * l->size[2], x = y * l->size[1];
    const real s = index[0] - i, t = index[1] - j, u = index[2] - k;
    const real w[4] = {(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t};
    const real *restrict v = l->values + i * x + j * y + k * z;
    UNROLLED (int c = 0; c < channels; c++, v++) {
        const real low = w[0] * v[0] + w[1] * v[y] + w[2] * v[x] + w[3] * v[x + y];
        const real high = w[0] * v[z] + w[1] * v[y + z] + w[2] * v[x + z] + w[3] * v[x + y + z];
        out[c] = (1 - u) * low + u * high;
    }
}

/* The commonest numbers of channels get a loop each. */
#define FOR_CHANNELS(loop)                                                                        \
    const lattice local = *given, *l = &local;                                                    \
    if (l->channels == 1) { enum { channels = 1 }; loop }                                         \
    else if (l->channels == 3) { enum { channels = 3 }; loop }                                    \
    else if (l->channels == 4) { enum { channels = 4 }; loop }                                    \
    else { const int channels = l->channels; loop }

void at_points(ptrdiff_t start, ptrdiff_t stop, const lattice *given, const real (*points)[3],
               real *out) {
    double index[3];
    FOR_CHANNELS(for (ptrdiff_t n = start; n < stop; n++) {
        locate(l, points[n][0], points[n][1], points[n][2], index);
        blend(l, channels, index, out + n * channels);
    })
}

/* The items are rows along z. */
void on_lattice(ptrdiff_t start, ptrdiff_t stop, const lattice *given, ptrdiff_t ny, ptrdiff_t nz,
                real *out) {
    double index[3];
    FOR_CHANNELS(for (ptrdiff_t row = start; row < stop; row++) {
        const double x = row / ny;
        const double y = row % ny;
        for (ptrdiff_t z = 0; z < nz; z++) {
            locate(l, x, y, z, index);
            blend(l, channels, index, out + (row * nz + z) * channels);
        }
    })
}

void slopes(ptrdiff_t start, ptrdiff_t stop, const lattice *l, const real (*points)[3],
            const real (*directions)[3], real *restrict out) {
    for (ptrdiff_t m = start; m < stop; m++) {
        double index[3], d[3];
        real share[8];
        pair p[3];
        locate(l, points[m][0], points[m][1], points[m][2], index);
        locate(l, directions[m][0], directions[m][1], directions[m][2], d);
        neighbours(l, index, p);
        UNROLLED (int a = 0; a < 3; a++)
            UNROLLED (int e = 0; e < 2; e++) p[a].slope[e] *= d[a] - l->to_index[a][3];
        CORNERS share[n] = p[0].weight[i] * p[1].weight[j] * p[2].slope[k] + p[2].weight[k] *
                              (p[0].slope[i] * p[1].weight[j] + p[0].weight[i] * p[1].slope[j]);
        for (int c = 0; c < l->channels; c++) {
            real sum = 0;
            CORNERS sum += share[n] * VALUE(l, p);
            out[m * l->channels + c] = sum;
        }
    }
}
