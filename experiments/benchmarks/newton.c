/* Newton's method for the failure-ratio model with hand-derived derivatives: the practical limit.
   It has no bounds and gives no verdict. x = (gamma_C, gamma_E, delta_C, delta_E). */
#include <math.h>
#include <string.h>

static double evaluate(const double *x, const double *row, double g[4], double h[4][4]) {
    double value = 0;
    memset(g, 0, 4 * sizeof(double));
    memset(h, 0, 16 * sizeof(double));
    for (int arm = 0; arm < 2; arm++) {
        /* 1/hazard = gamma + delta * (own + other * ratio), with ratio = a(gamma) / a(gamma'),
           a = 1 - 1/gamma, and gamma' that of the other arm. */
        int me = arm, you = 1 - arm, slope = 2 + arm;
        double ratio = (1 - 1 / x[me]) / (1 - 1 / x[you]), delta = x[slope];
        double mine = 1 / (x[me] * (x[me] - 1)), yours = 1 / (x[you] * (x[you] - 1));
        double by_me = ratio * mine, by_you = -ratio * yours, total = 0;
        for (int k = 0; k < 5; k++) {
            int cell = 5 * ((arm + k) % 2) + k;
            double n = row[cell], failures = n - row[10 + cell], own = k / 2, other = k - own;
            double r = x[me] + delta * (own + other * ratio), a = 1 / r, b = 1 / (r - 1);
            double first = n * a - failures * b, second = failures * b * b - n * a * a, d[4] = {0};
            value += n * log(r) - failures * log(r - 1);
            d[me] = 1 + delta * other * by_me;
            d[you] = delta * other * by_you;
            d[slope] = own + other * ratio;
            for (int i = 0; i < 4; i++) {
                g[i] += first * d[i];
                for (int j = 0; j <= i; j++) h[i][j] += second * d[i] * d[j];
            }
            total += first * other;
        }
        h[me][me] -= total * delta * 2 * by_me / x[me];
        h[you][you] -= total * delta * 2 * by_you * x[you] * yours;
        h[1][0] += total * delta * by_me * -yours;
        h[slope][me] += total * by_me;
        h[slope][you] += total * by_you;
    }
    return value;
}

/* h becomes its Cholesky factor, and v becomes the factor's inverse times v. */
static double half_solve(double h[4][4], double v[4], int factor) {
    double squares = 0;
    for (int i = 0; i < 4; i++) {
        for (int j = 0; factor && j <= i; j++) {
            for (int k = 0; k < j; k++) h[i][j] -= h[i][k] * h[j][k];
            h[i][j] = i == j ? 1 / sqrt(fabs(h[i][i])) : h[i][j] * h[j][j];
        }
        for (int k = 0; k < i; k++) v[i] -= h[i][k] * v[k];
        v[i] *= h[i][i];
        squares += v[i] * v[i];
    }
    return squares;
}

void fit(long count, const double *rows, const double *starts, double *results) {
    for (long r = 0; r < count; r++) {
        const double *start = starts + 4 * r;
        double gamma = 1 + exp(-start[1]), x[4] = {gamma, gamma * exp(-start[0]), start[2], start[3]};
        double step[4] = {0}, trial[4], g[4], h[4][4], best = INFINITY;
        for (int turn = 0; turn < 100; turn++) {
            for (int i = 0; i < 4; i++) trial[i] = x[i] - step[i];
            double value = evaluate(trial, rows + 20 * r, g, h);
            if (!(value <= best + 1e-10)) {
                for (int i = 0; i < 4; i++) step[i] /= 2;
                continue;
            }
            best = value;
            memcpy(x, trial, sizeof x);
            if (half_solve(h, g, 1) < 1e-14) break;
            for (int i = 3; i >= 0; i--) {
                for (int k = i + 1; k < 4; k++) g[i] -= h[k][i] * step[k];
                step[i] = g[i] * h[i][i];
            }
        }
        double slopes[4] = {1 / x[0], -1 / x[1], 0, 0};
        results[2 * r] = log(x[0] / x[1]);
        results[2 * r + 1] = sqrt(half_solve(h, slopes, 0));
    }
}
