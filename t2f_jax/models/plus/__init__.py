"""t2f_plus: modes of the window, and their spread, from one sensor and its positions."""
