"""Programs, derivatives and compiled code. `pipeline` has the passes in order."""
