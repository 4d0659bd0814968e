"""Derivatives, the residuals of the governing equations, and the solver: arrays in, arrays out."""
