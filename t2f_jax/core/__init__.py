"""What every layer shares: errors, storage and the console; the grid, coordinates, interpolation and calibration."""
