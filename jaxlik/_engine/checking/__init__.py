"""Whether a result is that of the user's function, and what in the input stopped a fit."""
