// Poisson BYM2 with the priors of maps.shared_priors.
//
// The first node of the intrinsic field is pinned at zero, since a sum-to-zero penalty would fill the Hessian. With a
// flat prior on `level`, that is the same model, and its intercept is `level` plus the field's mean.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(count);
  DATA_VECTOR(exposure);
  DATA_IVECTOR(source);
  DATA_IVECTOR(target);
  DATA_SCALAR(scale_factor);
  PARAMETER(log_sigma);
  PARAMETER(logit_phi);
  PARAMETER(level);
  PARAMETER_VECTOR(unpinned);
  PARAMETER_VECTOR(eta);  // as a random effect, it gets its standard errors from the sparse inverse

  int n = count.size();
  Type sigma = exp(log_sigma), phi = invlogit(logit_phi);
  Type spatial = sigma * sigma * phi / scale_factor, independent = sigma * sigma * (1 - phi);
  vector<Type> field(n);
  field << Type(0), unpinned;

  Type roughness = 0;
  for (int k = 0; k < source.size(); k++) {
    Type step = field(source(k)) - field(target(k));
    roughness += step * step;
  }
  vector<Type> rest = eta - level - field;
  Type loss = (exposure * exp(eta) - count * eta).sum();
  loss += (roughness / spatial + Type(n - 1) * log(spatial)) / 2;
  loss += ((rest * rest).sum() / independent + Type(n) * log(independent)) / 2;
  loss += sigma * sigma / 2 - log_sigma - log(phi * (1 - phi)) / 2;  // the priors, with their Jacobians

  Type intercept = level + field.sum() / Type(n);
  ADREPORT(intercept);
  ADREPORT(eta);
  return loss;
}
