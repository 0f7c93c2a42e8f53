"""Latent Gaussian models: components, families, the Laplace step and the search over theta."""
