/* Evaluation and free-run simulation of any model, by its fixed Taylor steps. See field.py and guard.py. */
#include <math.h>
#include <stdint.h>

typedef struct {
    int64_t n, N, m, n_terms, n_pairs, order, steps;
    const int64_t *first_term, *left, *right, *which;
    const double *rates, *z0, *readout, *offset, *centre, *scaling;
    const double *xi, *states, *departure, *slope, *intercept; /* null without a guard */
} model;

static inline double saturate(double value, double low, double high, double *acted) {
    if (value >= low && value <= high) return value;
    double width = SOFTNESS * (high - low), inside = fmin(fmax(value, low), high);
    double excess = fmin(fmax((value - inside) / width, -1e8), 1e8);
    *acted += excess * excess;
    return inside + width * excess / sqrt(1 + excess * excess);
}

static void taylor_step(const model *M, const double *restrict a, double *restrict w, double *restrict products) {
    const int64_t width = M->N + 1;
    for (int64_t k = 0; k < M->order; k++) {
        for (int64_t p = 0; p < M->n_pairs; p++) {
            const double *left = w + M->left[p], *right = w + k * width + M->right[p];
            double sum = *left * *right;
            if (M->left[p])
                for (int64_t l = 1; l <= k; l++) sum += left[l * width] * right[-l * width];
            products[p] = sum;
        }
        const double share = 1.0 / (double)(k + 1);
        for (int64_t i = 0; i < M->N; i++) {
            double sum = 0;
            for (int64_t t = M->first_term[i]; t < M->first_term[i + 1]; t++) sum += a[t] * products[M->which[t]];
            w[(k + 1) * width + i + 1] = sum * share;
        }
    }
    for (int64_t i = 1; i < width; i++) {
        double sum = 0;
        for (int64_t k = M->order; k >= 0; k--) sum += w[k * width + i];
        w[i] = sum;
    }
}

/* `work` holds 2n + m + n_terms + n_pairs + (order + 1)(N + 1) zeros. */
static void point(const model *M, const double *x, double *y, double *acted, double *work) {
    const int64_t n = M->n, N = M->N, m = M->m, T = M->n_terms;
    double *xi = work, *held = xi + n, *departure = held + n, *restrict a = departure + m;
    double *products = a + T, *w = products + M->n_pairs;
    *acted = 0;
    for (int64_t k = 0; k < n; k++) {
        double sum = 0;
        for (int64_t j = 0; j < n; j++) sum += M->scaling[k * n + j] * (x[j] - M->centre[j]);
        xi[k] = sum;
        held[k] = M->xi ? saturate(sum, M->xi[k], M->xi[n + k], acted) : sum;
    }
    for (int64_t t = 0; t < T; t++) a[t] = 0;
    for (int64_t k = 0; k < n; k++) {
        const double weight = held[k] / (double)M->steps, *restrict rates = M->rates + k * T;
        for (int64_t t = 0; t < T; t++) a[t] += weight * rates[t];
    }
    w[0] = 1;
    for (int64_t i = 0; i < N; i++) w[i + 1] = M->z0[i];
    for (int64_t step = 0; step < M->steps; step++) {
        taylor_step(M, a, w, products);
        if (M->xi)
            for (int64_t i = 0; i < N; i++) w[i + 1] = saturate(w[i + 1], M->states[i], M->states[N + i], acted);
    }
    for (int64_t o = 0; o < m; o++) {
        double sum = 0;
        for (int64_t i = 0; i < N; i++) sum += M->readout[o * N + i] * w[i + 1];
        y[o] = M->offset[o] + sum;
    }
    if (!M->xi) return;
    for (int64_t o = 0; o < m; o++) {
        double linear = M->intercept[o];
        for (int64_t k = 0; k < n; k++) linear += M->slope[o * n + k] * held[k];
        departure[o] = saturate(y[o] - linear, M->departure[o], M->departure[m + o], acted);
    }
    for (int64_t o = 0; o < m && *acted > 0; o++) {
        y[o] = M->intercept[o] + departure[o] / (1 + *acted * *acted);
        for (int64_t k = 0; k < n; k++) y[o] += M->slope[o * n + k] * xi[k];
    }
}

void evaluate(const model *M, int64_t rows, const double *x, double *y, double *acted, double *work) {
    for (int64_t t = 0; t < rows; t++) point(M, x + t * M->n, y + t * M->m, acted + t, work);
}

/* Each row of `signals` holds the outputs and then the inputs. Regressor k of a row lies `back[k]` places before it. */
void simulate(const model *M, int64_t first, int64_t rows, int64_t width, const int64_t *back, double *signals,
              double *acted, double *work) {
    double *x = work;
    for (int64_t t = first; t < rows; t++) {
        for (int64_t k = 0; k < M->n; k++) x[k] = signals[t * width - back[k]];
        point(M, x, signals + t * width, acted + t, work + M->n);
    }
}
