"""Segments of track, the windows that go with them, and noise."""
