"""From vehicles' logs to tracks: a module for each format, then one normaliser."""
