"""Published tables, long studies and benchmarks. Run each as `python -m experiments.NAME`."""
