"""Likelihoods that are sums over rows: their Hessian as X'WX, and their rows a part at a time."""
