"""Data assimilation: estimates of a whole flow from the observations of any number of vehicles."""
