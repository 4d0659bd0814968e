"""What Python users call. The package's own __init__ exports it."""
