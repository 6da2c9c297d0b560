// Counts on a lattice, whose log means have a sparse precision: Q over the square of an SD.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_SPARSE_MATRIX(q);
  PARAMETER(intercept);
  PARAMETER(sd);
  PARAMETER_VECTOR(u);
  vector<Type> mean = exp(intercept + sd * u);
  return (u * (q * u.matrix()).array()).sum() / 2 - dpois(y, mean, true).sum();
}
