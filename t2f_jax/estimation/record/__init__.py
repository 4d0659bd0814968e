"""The estimator that learns from a record: a Kalman filter on its modes, and kriging of what they leave out."""
