// The benchmark's likelihoods for TMB. DATA_UPDATE lets one tape serve every replicate.
#include <TMB.hpp>

// `row` holds the columns of the design and then the responses. A positive parameter is a log.
template <class Type>
Type regression(int kind, int p, vector<Type> row, vector<Type> x) {
    int n = row.size() / (p + 1 + (kind == 5));
    vector<Type> y = row.segment(p * n, n), eta(n);
    eta.setZero();
    for (int j = 0; j < p; j++) eta += x(j) * row.segment(j * n, n);
    Type last = x(x.size() - 1), shape = exp(last), total = 0;
    for (int i = 0; i < n; i++) {
        if (kind == 3 && n < 100) {  // logistic and often separated: overflow would hang nlminb
            total += y(i) * eta(i) - logspace_add(Type(0), eta(i));
        } else if (kind == 3) {
            total += y(i) * eta(i) - log(1 + exp(eta(i)));
        } else if (kind == 4) {  // negative binomial
            Type mean = exp(eta(i));
            total += lgamma(y(i) + shape) - lgamma(shape) + shape * last + y(i) * eta(i) -
                     (shape + y(i)) * log(shape + mean);
        } else if (kind == 5) {  // censored Weibull
            Type reduced = shape * (log(y(i)) - eta(i));
            total += row((p + 1) * n + i) * (last + reduced) - exp(reduced);
        } else if (kind == 6) {  // two normals
            Type share = invlogit(last);
            total += log(share * dnorm(y(i), x(0), exp(x(2))) +
                         (1 - share) * dnorm(y(i), x(1), exp(x(3))));
        } else if (kind == 7) {  // beta
            Type a = shape * invlogit(eta(i));
            total += lgamma(shape) - lgamma(a) - lgamma(shape - a) + a * log(y(i)) +
                     (shape - a) * log(1 - y(i));
        } else {  // gamma
            total += shape * (last - eta(i) + log(y(i)) - y(i) * exp(-eta(i))) - lgamma(shape);
        }
    }
    return -total;
}

template <class Type>
Type objective_function<Type>::operator()() {
    DATA_INTEGER(kind);  // 0 failure ratio, 1 three moments, 2 logistic; then see `regression`
    DATA_INTEGER(columns);
    DATA_MATRIX(design);
    DATA_VECTOR(row);
    DATA_UPDATE(row);
    PARAMETER_VECTOR(x);
    if (kind > 2) return regression(kind, columns, row, x);
    if (kind == 2) {
        vector<Type> eta = design * x;
        return (log(Type(1) + exp(eta)) - row * eta).sum();
    }
    Type theta = exp(x(0)), p = invlogit(x(1)), phi = (1 - theta * p) / (1 - p), total = 0;
    for (int sequence = 0; sequence < 2; sequence++) {
        Type v[5] = {Type(1), x(1), x(2), x(3), Type(0)};
        for (int k = 0; k < 5; k++) {
            bool treated = (sequence + k) % 2;
            Type own = k / 2, other = k - k / 2, c = treated ? theta : Type(1), hazard;
            if (kind == 1) {
                hazard = c * v[1] / v[0];
                for (int i = 0; i < 4; i++) v[i] -= c * v[i + 1];
            } else {
                hazard = 1 / (1 / (c * p) + x(2 + treated) * (own + other * (treated ? phi : 1 / phi)));
            }
            Type n = row(5 * sequence + k), s = row(10 + 5 * sequence + k);
            total -= s * log(hazard) + (n - s) * log(1 - hazard);
        }
    }
    return total;
}
