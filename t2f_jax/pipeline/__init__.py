"""The stages of a run, their order, and the work folder that holds their results."""
