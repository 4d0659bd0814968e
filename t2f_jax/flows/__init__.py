"""The flow record: its file, interpolation and windows."""
