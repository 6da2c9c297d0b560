"""The engine. Imports point down this list: results, running, solvers, compiler, model, arrays."""
