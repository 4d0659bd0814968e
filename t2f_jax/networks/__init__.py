"""The networks that turn a segment of track into a window, their data and training, and the baselines."""
