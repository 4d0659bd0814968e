"""The missions of the navigate study, flown in the true flow."""
