"""The paper's studies and ours. Each makes rows of errors from runs in its own sub-folders."""
