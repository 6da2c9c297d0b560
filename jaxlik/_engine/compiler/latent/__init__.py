"""Latent variables, integrated out of a joint log density."""
