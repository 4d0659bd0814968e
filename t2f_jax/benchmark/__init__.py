"""t2f benchmark: how fast these devices run the training step, the solver, the swimmers and drift."""
