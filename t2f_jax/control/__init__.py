"""From a belief to a decision: where things drift, and the fastest way to a goal."""
