"""Programs, derivatives and compiled code. Only this folder touches the internals of JAX."""
