"""From readings as logged to tracks: in order of time, without bad fixes, and with a drifter's velocity."""
