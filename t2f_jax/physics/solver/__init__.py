"""One projection method, and the two flows that it solves."""
