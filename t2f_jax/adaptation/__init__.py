"""Learning a changed flow from tracks and the form of its equations. No field of that flow is used."""
