"""The engines. They see a latent Gaussian model, and return a posterior."""

import numpyro  # noqa: F401  (first: see jaxcar.distributions)
