/* Logistic regression by Newton's method, derived by hand, with no bounds and no verdict. */
#include <math.h>

static double dot(int n, const double *a, const double *b) {
    double total = 0;
    for (int i = 0; i < n; i++) total += a[i] * b[i];
    return total;
}

/* Each replicate is p columns of n rows and then its responses. It gets beta[0] and its SE. */
double fit(long count, int n, int p, const double *data, double *results) {
    _Alignas(64) double eta[n], residual[n], weight[n], scaled[n];
    double unused = 0;
    for (long r = 0; r < count; r++, data += n * (p + 1)) {
        /* The columns are taken last first, so that the last pivot gives the SE wanted. */
        const double *y = data + n * p, *column[p];
        double beta[p], step[p], root[p][p], decrement = 1;
        for (int j = 0; j < p; j++) column[j] = data + n * (p - 1 - j), beta[j] = 0;
        for (int turn = 0; turn < 30 && decrement > 1e-12; turn++) {
            for (int i = 0; i < n; i++) eta[i] = beta[0] * column[0][i];
            for (int j = 1; j < p; j++)
                for (int i = 0; i < n; i++) eta[i] += beta[j] * column[j][i];
            for (int i = 0; i < n; i++) {
                double odds = exp(eta[i]), risk = odds / (1 + odds);
                unused += y[i] * eta[i] - log(1 + odds); /* the log-likelihood, which all report */
                residual[i] = y[i] - risk;
                weight[i] = risk * (1 - risk);
            }
            decrement = 0;
            for (int j = 0; j < p; j++) {
                for (int i = 0; i < n; i++) scaled[i] = weight[i] * column[j][i];
                for (int k = 0; k <= j; k++) {
                    double rest = dot(n, scaled, column[k]) - dot(k, root[j], root[k]);
                    root[j][k] = k < j ? rest / root[k][k] : sqrt(rest);
                }
                step[j] = (dot(n, residual, column[j]) - dot(j, root[j], step)) / root[j][j];
                decrement += step[j] * step[j];
            }
            for (int j = p - 1; j >= 0; j--) {
                beta[j] += step[j] /= root[j][j];
                for (int k = 0; k < j; k++) step[k] -= root[j][k] * step[j];
            }
        }
        results[2 * r] = beta[p - 1];
        results[2 * r + 1] = 1 / root[p - 1][p - 1];
    }
    return unused;
}
