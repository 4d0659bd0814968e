"""A flow with a record: a Kalman filter on its POD modes, and kriging of the residual that they leave."""
