"""What a user can say about logs that do not say it themselves."""

import dataclasses

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common.options import QUANTITIES, check_shared, pairs, parse_units

TRACK = "--track_"


@dataclasses.dataclass(frozen=True)
class TrackOptions:
    """Settles what a track file leaves open. Every default means "not given".

    Attributes:
      columns: the file's names for time, date, x, y, u, v, T, p or vehicle, as in "T=sst,vehicle=none".
      units: as in "x=mm,u=knots,time=seconds since 1970-01-01"; 1 means the record's own unit.
      date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
      missing: the number that marks a missing value, or "none" to keep values such as -9999.
      encoding: of text files.
      decimal: "point" or "comma", in text files.
    """

    columns: str = ""
    units: str = ""
    date_order: str = ""
    missing: str = ""
    encoding: str = ""
    decimal: str = ""

    def __post_init__(self) -> None:
        check_shared(self, TRACK)
        if self.date_order not in ("", "dmy", "mdy", "ymd"):
            raise UserError(f"{TRACK}date_order must be dmy, mdy or ymd, not {self.date_order!r}.")

    def given_names(self) -> dict[str, str]:
        return pairs(self.columns, TRACK + "columns", (*QUANTITIES, "date", "vehicle"))

    def given_units(self) -> dict[str, str]:
        return parse_units(self.units, TRACK + "units")
