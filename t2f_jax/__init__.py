"""Reconstruct a 2D flow field from the readings along one track."""
