"""The front end of `fit_model`: from a NumPyro function to the latent Gaussian model that a formula also makes."""

import numpyro  # noqa: F401  (first: see jaxcar.runtime.lazy)
