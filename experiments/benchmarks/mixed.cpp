// The mixed models for TMB, with standard normal effects. DATA_UPDATE lets one tape serve every
// replicate. `kind`: 0 normal slopes, 1 binary slopes, 2 two factors, 3 Poisson AR(1).
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
    DATA_INTEGER(kind);
    DATA_VECTOR(y);
    DATA_UPDATE(y);
    DATA_MATRIX(x);
    DATA_VECTOR(z);  // the covariate of the slope, or the binomial size
    DATA_IVECTOR(group);
    DATA_IVECTOR(other);  // the place in u of each row's second effect
    PARAMETER_VECTOR(beta);
    PARAMETER_VECTOR(theta);
    PARAMETER_VECTOR(u);
    vector<Type> eta = x * beta;
    Type total = 0, sd = exp(theta(theta.size() - 1));
    if (kind == 3) {
        Type rho = tanh(theta(1)), innovation = sqrt(1 - rho * rho);
        for (int i = 0; i < y.size(); i++) {
            Type log_mean = eta(i) + theta(0) * u(i);
            total += y(i) * log_mean - exp(log_mean);
            total += i ? dnorm(u(i), rho * u(i - 1), innovation, true) : -u(0) * u(0) / 2;
        }
        return -total;
    }
    for (int i = 0; i < y.size(); i++) {
        Type first = u(group(i)), second = u(other(i));
        if (kind == 2) {
            eta(i) += theta(0) * first + theta(1) * second;
        } else {
            eta(i) += theta(0) * first + (theta(1) * first + theta(2) * second) * z(i);
        }
        if (kind == 0) {
            total += dnorm(y(i), eta(i), sd, true);
        } else {
            total += y(i) * eta(i) - (kind == 2 ? z(i) : Type(1)) * log(1 + exp(eta(i)));
        }
    }
    return (u * u).sum() / 2 - total;
}
