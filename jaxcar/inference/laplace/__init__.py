"""The Laplace engine: a Gaussian for the latent field at each of many values of the hyperparameters."""
