"""What every layer shares: errors, keys, atomic files, the console and the process's settings."""
