/* The sweep of the affine step: interpolation, and the normal equations of a loss; see descent.py.
 *
 * generated.h has `evaluate`, which takes the square of a residual to the derivative of the loss by
 * it and to the loss. VOXEL is the images' type. All arithmetic is in double precision.
 */
#include "generated.h"

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16") for

/* The loss is evaluated for this many points at a time, so that it is vectorised. */
enum { BLOCK = 32 };

/* One channel at the place t in a cell: its derivatives along the three axes, then its value. */
INLINE void interpolate(const VOXEL *v, const long stride[3], const double t[3], double out[4]) {
    double edge[4], rise[4];
    UNROLLED (int n = 0; n < 4; n++) {
        const VOXEL *at = v + (n >> 1) * stride[0] + (n & 1) * stride[1];
        rise[n] = at[stride[2]] - at[0];
        edge[n] = at[0] + t[2] * rise[n];
    }
    const double y0 = edge[1] - edge[0], y1 = edge[3] - edge[2];
    const double z0 = rise[0] + t[1] * (rise[1] - rise[0]);
    const double z1 = rise[2] + t[1] * (rise[3] - rise[2]);
    const double low = edge[0] + t[1] * y0, high = edge[2] + t[1] * y1;
    out[0] = high - low, out[1] = y0 + t[0] * (y1 - y0), out[2] = z0 + t[0] * (z1 - z0);
    out[3] = low + t[0] * (high - low);
}

/* With r a channel's residual at a point and d its derivative by the position and the gain, these
 * are the sums over the channels of r d and of d dT. */
typedef struct { double first[4], second[16]; } products;

/* Returns the point's weight, and sets the `square` of its residual and its products. */
INLINE double compare(const VOXEL *moving, const long shape[4], const double unknown[4][4],
                      const double point[4], const VOXEL *fixed, int curvature, double *square,
                      products *out) {
    const long last = shape[3] - 1;
    const long stride[3] = {shape[1] * shape[2] * shape[3], shape[2] * shape[3], shape[3]};
    double at[4] = {0}, t[3], d[4];
    UNROLLED (int n = 0; n < 16; n++) at[n >> 2] += unknown[n >> 2][n & 3] * point[n & 3];
    UNROLLED (int a = 0; a < 3; a++) {
        /* The lattice ends in background, which clamping continues. NaN becomes 0. */
        const double x = fmin(at[a] > 0 ? at[a] : 0, shape[a] - 1.001);
        t[a] = x - (long)x, moving += (long)x * stride[a];
    }
    products sum = {0};
    *square = 0;
    for (long c = 0; c < last; c++) {
        interpolate(moving + c, stride, t, d);
        const double residual = at[3] * d[3] - fixed[c];
        *square += residual * residual;
        UNROLLED (int a = 0; a < 3; a++) d[a] *= at[3];
        UNROLLED (int a = 0; a < 4; a++) sum.first[a] += residual * d[a];
        UNROLLED (int a = 0; a < 16; a++) sum.second[a] += d[a >> 2] * d[a & 3];
    }
    UNROLLED (int a = 0; a < 4; a++) out->first[a] = sum.first[a];
    if (curvature) UNROLLED (int a = 0; a < 16; a++) out->second[a] = sum.second[a];
    interpolate(moving + last, stride, t, d);
    return (1.0 - fixed[last]) * fmax(1 - d[3], 0);
}

INLINE void sweep(long start, long stop, const VOXEL *moving, const long shape[4],
                  const double unknown[4][4], const double (*points)[4], const VOXEL *fixed,
                  int curvature, double (*restrict sums)[16]) {
    for (; start < stop; start += BLOCK) {
        const int count = stop - start < BLOCK ? stop - start : BLOCK;
        double weight[BLOCK] = {0}, square[BLOCK] = {0};
        products own[BLOCK];
        for (int n = 0; n < count; n++)
            weight[n] = compare(moving, shape, unknown, points[start + n],
                                fixed + (start + n) * shape[3], curvature, square + n, own + n);
        for (int n = 0; n < BLOCK; n++) {
            double loss[2] = {0};
            evaluate(square + n, loss);
            sums[20][0] += weight[n] * loss[1], sums[20][1] += weight[n];
            weight[n] *= 2 * loss[0];
        }
        for (int n = 0; n < count; n++) {
            const double *p = points[start + n];
            for (int a = 0; a < 4; a++)
                for (int b = 0; b < 4; b++) sums[16 + a][b] += weight[n] * own[n].first[a] * p[b];
            if (!curvature) continue;
            double right[16];
            UNROLLED (int b = 0; b < 16; b++) right[b] = weight[n] * p[b >> 2] * p[b & 3];
            for (int a = 0; a < 16; a++)
                _Pragma("GCC unroll 1") for (int b = 0; b < 16; b++)
                    sums[a][b] += own[n].second[a] * right[b];
        }
    }
}

/* Add the points [start, stop) to `sums`. With p a point, its rows 0 to 15 get (d dT) x (p pT) if
 * `curvature` is set, rows 16 to 19 get r d pT, and row 20 gets the loss and the weight. */
void accumulate(long start, long stop, const VOXEL *moving, const long shape[4],
                const double unknown[4][4], const double (*points)[4], const VOXEL *fixed,
                int curvature, double (*sums)[16]) {
    if (curvature) sweep(start, stop, moving, shape, unknown, points, fixed, 1, sums);
    else sweep(start, stop, moving, shape, unknown, points, fixed, 0, sums);
}
