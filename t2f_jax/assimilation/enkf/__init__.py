"""An ensemble Kalman filter that carries its members forward with the solver, on a coarse grid."""
