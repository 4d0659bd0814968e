"""From an estimate to a decision: where things drift, and the fastest way to a goal."""
