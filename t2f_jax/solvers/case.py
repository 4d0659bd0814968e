"""What the solver must know about a flow."""

from typing import Any, ClassVar, Protocol

from jaxtyping import Array
from numpy.typing import NDArray

from t2f_jax.physics.equations import Equations
from t2f_jax.solvers.projection import Problem, State


class Case(Protocol):
    """A frozen dataclass, so that the spin-up can replace its `ny`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __hash__(self) -> int: ...

    @property
    def ny(self) -> int: ...

    @property
    def equations(self) -> Equations: ...

    def problem(self) -> Problem: ...

    def first_state(self, key: Array) -> State: ...

    def oriented(self, state: State) -> State:
        """Of the settled states that mirror one another, the wanted one."""

    def solid(self) -> NDArray: ...

    def resolving_ny(self) -> int: ...

    def probe(self, state: State) -> dict[str, Array]:
        """Numbers to keep from each frame."""

    def summary(self, time: NDArray, probes: dict[str, NDArray]) -> dict[str, float]: ...
