"""Simulation studies: scenarios, the runner, summaries and the result store."""
