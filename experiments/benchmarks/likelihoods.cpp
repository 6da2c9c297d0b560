// The benchmark's likelihoods for TMB. DATA_UPDATE lets one tape serve every replicate.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
    DATA_INTEGER(kind);  // 0 failure ratio, 1 three moments, 2 logistic
    DATA_MATRIX(design);
    DATA_VECTOR(row);
    DATA_UPDATE(row);
    PARAMETER_VECTOR(x);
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
