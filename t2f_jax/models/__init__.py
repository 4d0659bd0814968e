"""The models that turn a segment of track into a window, the table of them, and the baselines."""
