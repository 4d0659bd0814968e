"""A flow from tracks alone: a Gaussian process in space and time."""
