"""The tidal constituents. Of two that a record is too short to tell apart, the earlier here stands for both."""

import math

HOURS = {"M2": 12.4206012, "K1": 23.9344696, "M4": 6.2103006, "S2": 12.0, "O1": 25.8193417, "N2": 12.6583482}
FREQUENCIES = {name: 2 * math.pi / 3600 / period for name, period in HOURS.items()}  # in radians a second
