"""For annotations of records that hold NumPy arrays on the host and JAX arrays inside jitted code."""

from typing import Any, TypeAlias

AnyArray: TypeAlias = Any
