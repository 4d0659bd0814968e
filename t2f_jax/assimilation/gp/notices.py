"""What the process has to say of some readings. NAME stands for a quantity or a forcing; see `Notice` for the rest."""

OUTLIERS = "{count} reading(s) of NAME from {vehicles} are far from those around them, and were left out."
STUCK = "{count} reading(s) of NAME from {vehicles} repeat one value, as a stuck sensor does, and were left out."
FAULTY = (
    "{count} reading(s) of NAME from {vehicles} were left out, since the vehicles around contradict them most of the "
    "time. Check the clock and its zone, the units and the compass."
)
NO_SKILL = (
    "The map of NAME has no skill: where readings were left out, it was hardly closer to them than the fleet's mean. "
    "Either the flow is the same everywhere, or the vehicles are too few or too far apart to show its pattern."
)
UNCOVERED = "{count} reading(s) from {vehicles} lie beyond the times or the area of the NAME, which is left out there."
