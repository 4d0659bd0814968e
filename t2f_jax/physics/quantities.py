"""Quantities derived from the fields."""

from t2f_jax.physics.derivatives import Derivatives, Field
from t2f_jax.physics.equations import Fields


def with_derived(f: Fields, d: Derivatives) -> dict[str, Field]:
    """The fields, the vorticity v_x - u_y, T_x, and Q = (‖Ω‖² - ‖S‖²)/2."""
    u_x, u_y, v_x, v_y = d.x(f["u"]), d.y(f["u"]), d.x(f["v"]), d.y(f["v"])
    gradient = {"dTdx": d.x(f["T"])} if "T" in f else {}
    return {**f, "vorticity": v_x - u_y, **gradient, "Q": -0.5 * (u_x**2 + v_y**2) - u_y * v_x}
