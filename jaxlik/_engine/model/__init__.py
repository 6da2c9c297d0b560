"""What the user declares, checked once on concrete arrays."""
