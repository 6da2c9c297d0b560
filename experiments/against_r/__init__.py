"""The reader and the formulas beside R: `python -m experiments.against_r`."""
