"""Users' files of fields and of tracks, the stored record, and output that follows the CF conventions."""
