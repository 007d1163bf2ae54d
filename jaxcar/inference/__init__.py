"""The engines. They see a latent Gaussian model, and return a posterior."""
