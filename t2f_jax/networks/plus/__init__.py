"""t2f_plus: the POD modes of a window, and their spread, from one sensor and its positions."""
