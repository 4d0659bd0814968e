"""Stages, the work folder and studies. All I/O of a run starts here."""
