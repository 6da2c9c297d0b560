"""Latent variables and random effects, integrated out of a joint log density."""
