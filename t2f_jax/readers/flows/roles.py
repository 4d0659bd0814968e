"""Which array of a model's output holds which quantity, and which dimension runs along which direction."""

import re
from collections.abc import Sequence

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import names
from t2f_jax.readers.common.names import Label
from t2f_jax.readers.common.options import FLOW

_MEDIUM = "(wind|sea_water_velocity|sea_ice_velocity)"
_STANDARD = {
    "u": rf"(\w+_)?(eastward_{_MEDIUM}|sea_(water|ice)_x_velocity|x_wind)(_assuming\w+)?",
    "v": rf"(\w+_)?(northward_{_MEDIUM}|sea_(water|ice)_y_velocity|y_wind)(_assuming\w+)?",
    "w": r"(up|down)ward_(sea_water|air)_velocity",
    "z": r"depth|height|altitude",
}
# Beside the names that logs have too. They match a name in lower case, without its punctuation.
_NAMES = {
    "u": r"uas|u\d\d+m?|ugrd\w+|vozocrtx|uoce|ueastward|ubar|ssu|uice|usurf?|ugosa|ucurr|ocu|uvelmass|"
    r"xvel\w*|velocity0",
    "v": r"vas|v\d\d+m?|vgrd\w+|vomecrty|voce|vnorthward|vbar|ssv|vice|vsurf?|vgosa|vcurr|ocv|vvelmass|"
    r"yvel\w*|velocity1",
    "w": r"vovecrtz|wvelmass|zvel\w*|velocity2",
    "T": r"tas|tos|votemper",
    "x": r"points0",
    "y": r"points1",
    "z": r"points2|depth|height|zpos|posz|zcoord|zcoordinate",
    "time": r"xtime",
    "velocity": r"velocity(vectors?|field)|(fluid|flow)velocity",
}
_SUFFIX = r"([_-]\w+|[a-z]?\d*|[cf]aa|a[cf]a|aa[cf])"
_DIMENSIONS = {
    "x": rf"(x|xi|i|ni|nx|n?r?lon|longitude|west_?east|col|column){_SUFFIX}",
    "y": rf"(y|eta|j|nj|ny|n?r?lat|latitude|south_?north|row){_SUFFIX}",
    "z": rf"(z|k|nk|nz|s_rho|s_w|depth|height|p?lev|level|layer|sigma|sigla[yv]|bottom_top|pressure){_SUFFIX}",
    "time": r"nt|frames?|step|record|snapshot",
}


def rank(label: Label, role: str) -> int | None:
    """How well a label fits a role: 0 is best, None is not at all."""
    found = names.rank(label, role)
    if (found is None or found > 2) and re.fullmatch(_STANDARD.get(role, "-"), label.standard_name):
        return 2
    if (found is None or found > 7) and re.fullmatch(_NAMES.get(role, "-"), names.key(label.name)):
        return 7
    return found


def magnitudes(held: Sequence[str]) -> set[str]:
    """Those names that look like a component but are the speed: |V|, or V beside Vx and Vy."""
    keys = {names.key(name) for name in held if "|" not in name}
    lone = keys & {"u", "v", "w"}
    speed = {key for key in lone if len(lone) == 1 and f"{key}x" in keys and keys & {f"{key}y", f"{key}z"}}
    return {name for name in held if "|" in name or names.key(name) in speed}


def find(role: str, labels: Sequence[Label], given: str | None, source: object) -> int | None:
    """The index of the label that holds `role`, by the user's word if `given`. A tie is an error."""
    if given is not None:
        return names.find(role, labels, given, source, FLOW + "variables")
    ranks = [rank(label, role) for label in labels]
    least = min((found for found in ranks if found is not None), default=-1)
    if ranks.count(least) > 1:
        tied = names.listing(label.name for label, found in zip(labels, ranks, strict=True) if found == least)
        remedy = f"Choose one with {FLOW}variables={role}=NAME."
        raise UserError(f"{source} has several candidates for {role}: {tied}. {remedy}")
    return ranks.index(least) if least >= 0 else None


def direction(dimension: str) -> str:
    """x, y, z or time if the name of a dimension says so, as xi_u, Yp1 and depthu do; else empty."""
    name = names.split(dimension.rsplit("/", 1)[-1]).name.lower()
    found = next((role for role, pattern in _DIMENSIONS.items() if re.fullmatch(pattern, name)), "")
    return found or next((role for role in ("time", "x", "y") if names.rank(Label(name), role) is not None), "")
