"""Checks of the solver against published values."""
