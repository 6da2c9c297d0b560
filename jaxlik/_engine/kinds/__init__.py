"""The kinds of problem. Each brings its evaluator, its solvers and what its check needs."""
