// Drives CasADi's generated `interval` and `adjoint` over many samples at once.
// The generated code is straight-line arithmetic on `casadi_real`, which is bound here to a vector of samples.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#define INLINE inline __attribute__((always_inline))

typedef double vector __attribute__((vector_size(8 * LANES), aligned(8)));
struct pack {
    vector v;
    pack() = default;
    INLINE pack(vector value) : v(value) {}
    INLINE pack(double value) : v(value - vector{}) {}
    INLINE pack(int value) : v(double(value) - vector{}) {}
};
static INLINE pack operator+(pack a, pack b) { return a.v + b.v; }
static INLINE pack operator-(pack a, pack b) { return a.v - b.v; }
static INLINE pack operator*(pack a, pack b) { return a.v * b.v; }
static INLINE pack operator/(pack a, pack b) { return a.v / b.v; }
static INLINE pack operator-(pack a) { return -a.v; }
#define casadi_real pack

// GENERATED CODE

static INLINE pack gather(const double *values, const int64_t *row, int64_t stride) {
    vector lanes = {};
#pragma GCC unroll 8
    for (int l = 0; l < LANES; l++) lanes[l] = values[row[l] * stride];
    return lanes;
}

static INLINE void contract(int64_t n, const pack *xi, const double *theta, pack *a) {
    // Four sums at a time hide the latency of each.
    int q = 0;
    for (; q + 4 <= Q; q += 4) {
        pack s0 = 0, s1 = 0, s2 = 0, s3 = 0;
        for (int64_t k = 0; k < n; k++) {
            const double *row = theta + k * Q + q;
            s0 = s0 + xi[k] * row[0], s1 = s1 + xi[k] * row[1], s2 = s2 + xi[k] * row[2], s3 = s3 + xi[k] * row[3];
        }
        a[q] = s0, a[q + 1] = s1, a[q + 2] = s2, a[q + 3] = s3;
    }
    for (; q < Q; q++) {
        pack sum = 0;
        for (int64_t k = 0; k < n; k++) sum = sum + xi[k] * theta[k * Q + q];
        a[q] = sum;
    }
}

static INLINE void forward(int64_t steps, const double *z0, const pack *a, pack *nodes, pack *work) {
    for (int i = 0; i < N; i++) nodes[i] = z0[i];
    for (int64_t j = 0; j < steps; j++) {
        const pack *in[ARGUMENTS] = {nodes + j * N, a};
        pack *out[ARGUMENTS] = {nodes + (j + 1) * N};
        interval(in, out, 0, work, 0);
    }
}

extern "C" int64_t lanes() { return LANES; }

// `theta` is already divided by `steps`. `scratch` holds n + (steps + 1)·N + WORK packs.
// With `by_a`, each output's gradient is written too: the nodes are eliminated by one backward sweep.
extern "C" void flow(int64_t rows, int64_t n, int64_t m, int64_t steps, const double *xi, const double *theta,
                     const double *z0, const double *readout, double *end, double *by_a, double *by_z0, pack *scratch) {
    pack *x = scratch, *nodes = x + n, *work = nodes + (steps + 1) * N, a[Q];
    for (int64_t first = 0; first < rows; first += LANES) {
        const int count = rows - first < LANES ? rows - first : LANES;
        int64_t row[LANES];
        for (int l = 0; l < LANES; l++) row[l] = first + (l < count ? l : 0);
        for (int64_t k = 0; k < n; k++) x[k] = gather(xi + k, row, n);
        contract(n, x, theta, a);
        forward(steps, z0, a, nodes, work);
        for (int l = 0; l < count; l++)
            for (int i = 0; i < N; i++) end[(first + l) * N + i] = nodes[steps * N + i].v[l];
        if (!by_a) continue;
        for (int64_t o = 0; o < m; o++) {
            pack costate[N], before[N], part[Q], total[Q];
            for (int i = 0; i < N; i++) costate[i] = readout[o * N + i];
            for (int q = 0; q < Q; q++) total[q] = 0;
            for (int64_t j = steps - 1; j >= 0; j--) {
                const pack *in[ARGUMENTS] = {nodes + j * N, a, costate};
                pack *out[ARGUMENTS] = {before, part};
                adjoint(in, out, 0, work, 0);
                for (int i = 0; i < N; i++) costate[i] = before[i];
                for (int q = 0; q < Q; q++) total[q] = total[q] + part[q] * (1.0 / steps);
            }
            for (int l = 0; l < count; l++) {
                const int64_t at = (first + l) * m + o;
                for (int q = 0; q < Q; q++) by_a[at * Q + q] = total[q].v[l];
                for (int i = 0; i < N; i++) by_z0[at * N + i] = costate[i].v[l];
            }
        }
    }
}

// Simulates one segment a lane, from `depth` rows after its first. Entry k of the fed-back errors lies back[k] places
// before a row in `errors`. They move ξ by `gain` (n × fed) and the outputs by `skip` (m × fed).
// `scratch` holds `fed` more packs than for `flow`.
extern "C" void simulate(int64_t segments, int64_t depth, int64_t fed, int64_t n, int64_t m, int64_t steps,
                         const int64_t *edges, const int64_t *back, const double *gain, const double *skip,
                         const double *xi, const double *targets, const double *theta, const double *z0,
                         const double *readout, const double *offset, double *errors, pack *scratch) {
    pack *past = scratch, *x = past + fed, *nodes = x + n, *work = nodes + (steps + 1) * N, a[Q];
    for (int64_t first = 0; first < segments; first += LANES) {
        for (int64_t t = depth;; t++) {
            int64_t row[LANES], some = -1;
            for (int l = 0; l < LANES; l++) {
                row[l] = first + l < segments && edges[first + l] + t < edges[first + l + 1] ? edges[first + l] + t : -1;
                some = row[l] > some ? row[l] : some;
            }
            if (some < 0) break;
            // A lane with no segment repeats another's row, and writes the same values.
            for (int l = 0; l < LANES; l++) row[l] = row[l] < 0 ? some : row[l];
            for (int64_t k = 0; k < fed; k++) past[k] = gather(errors - back[k], row, m);
            for (int64_t j = 0; j < n; j++) {
                pack sum = gather(xi + j, row, n);
                for (int64_t k = 0; k < fed; k++) sum = sum + past[k] * gain[j * fed + k];
                x[j] = sum;
            }
            contract(n, x, theta, a);
            forward(steps, z0, a, nodes, work);
            for (int64_t o = 0; o < m; o++) {
                pack error = offset[o] - gather(targets + o, row, m);
                for (int64_t k = 0; k < fed; k++) error = error + past[k] * skip[o * fed + k];
                for (int i = 0; i < N; i++) error = error + nodes[steps * N + i] * readout[o * N + i];
                for (int l = 0; l < LANES; l++) errors[row[l] * m + o] = error.v[l];
            }
        }
    }
}
