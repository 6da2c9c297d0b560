"""Which solver sees which replicate, and where it runs: on the host, or in compiled blocks."""
