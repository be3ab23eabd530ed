/* The passes over rows that a Jacobian needs. See jacobian.py. Entry f = t·m + o is output o of row t. */
#include <math.h>
#include <stdint.h>

/* v[f] += Σ_k feedback[f, k]·v[t·m − back[k]], forward in time; or its transpose, backward. */
void recur(int64_t rows, int64_t m, int64_t fed, int64_t transpose, const int64_t *back, const double *feedback,
           double *v) {
    for (int64_t step = 0; step < rows; step++) {
        const int64_t t = transpose ? rows - 1 - step : step;
        for (int64_t f = t * m; f < (t + 1) * m; f++) {
            double value = v[f];
            for (int64_t k = fed - 1; k >= 0; k--) {
                if (back[k] > t * m) continue;
                if (transpose)
                    v[t * m - back[k]] += feedback[f * fed + k] * value;
                else
                    value += feedback[f * fed + k] * v[t * m - back[k]];
            }
            v[f] = value;
        }
    }
}

/* Adds scale[f] times row f of the Jacobian to row f % buckets of `out`. `ring` holds `depth` rows of zeros. */
void fold(int64_t rows, int64_t m, int64_t n, int64_t Q, int64_t E, int64_t fed, int64_t n_initial, int64_t depth,
          int64_t buckets, const double *xi, const double *by_a, const double *extra, const double *feedback,
          const int64_t *back, const int64_t *initial, const double *scale, double *ring, double *out) {
    const int64_t shared = n * Q + E, width = shared + n_initial;
    for (int64_t f = 0; f < rows * m; f++) {
        const int64_t t = f / m, slot = f % depth;
        double *restrict row = ring + slot * width, *restrict target = out + (f % buckets) * width;
        const double *restrict g = by_a + f * Q;
        for (int64_t k = 0; k < n; k++) {
            const double weight = xi[t * n + k];
            for (int64_t q = 0; q < Q; q++) row[k * Q + q] = weight * g[q];
        }
        for (int64_t e = 0; e < E; e++) row[n * Q + e] = extra[f * E + e];
        for (int64_t i = 0; i < n_initial; i++) row[shared + i] = initial[i] == f;
        for (int64_t k = 0; k < fed; k += 2) {
            const int64_t next = k + 1 < fed ? k + 1 : k, base = slot - (f - t * m);
            const int64_t i = base - back[k], j = base - back[next];
            const double *restrict one = ring + (i < 0 ? i + depth : i) * width;
            const double *restrict two = ring + (j < 0 ? j + depth : j) * width;
            const double a = feedback[f * fed + k], b = next > k ? feedback[f * fed + next] : 0;
            for (int64_t c = 0; c < width; c++) row[c] += a * one[c] + b * two[c];
        }
        /* The start's influence decays toward subnormal numbers, which are slow. */
        for (int64_t c = shared; c < width; c++)
            if (fabs(row[c]) < 1e-60) row[c] = 0;
        const double weight = scale[f];
        for (int64_t c = 0; c < width; c++) target[c] += weight * row[c];
    }
}
