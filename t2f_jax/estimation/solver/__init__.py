"""The estimator that carries an ensemble of flows forward with the solver, on a coarse grid."""
