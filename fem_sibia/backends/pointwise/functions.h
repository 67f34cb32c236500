/* The functions that FFCx's code calls, in forms that a compiler can vectorise. */
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Unlike the library's, these pass on a first argument that is not a number. */
#define fmaxf(a, b) ((a) < (b) ? (b) : (a))
#define fminf(a, b) ((a) > (b) ? (b) : (a))
#define fmax fmaxf
#define fmin fminf

/* A whole, constant exponent becomes multiplications. */
#define WHOLE(n) (__builtin_constant_p(n) && (n) == (int)(n))
#define powf(x, n) (WHOLE(n) ? __builtin_powif(x, n) : (powf)(x, n))
#define pow(x, n) (WHOLE(n) ? __builtin_powi(x, n) : (pow)(x, n))
