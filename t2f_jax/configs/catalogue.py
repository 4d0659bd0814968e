"""The table of flows, by the name of their packaged config."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ml_collections import ConfigDict

from t2f_jax.core.errors import UserError
from t2f_jax.core.registry import Registry

if TYPE_CHECKING:
    from t2f_jax.physics.solver.projection import Case

Rule = tuple[bool, str]  # (whether it is broken, what is wrong)


@dataclasses.dataclass(frozen=True)
class Flow:
    """One line of the table. Each function takes the config's group `flow`.

    Attributes:
      kind: the value of flow.kind.
      case: builds the solver's case. A flow without one is imported.
      size: the width and height of a simulated domain.
      conflicts: rules that span several of its fields.
      choices, signed: its fields that take one of a few values, and those that may be negative.
      automatic: the values of those of its fields that are on "auto".
      defaults: a config with all its fields, if `get_config` reads a file that users edit.
      stored: the file beside the configs that holds the state to start from, or "" to start from the case's own.
      shown: the channel that pictures show, if the record holds no temperature.
    """

    kind: str
    title: str
    get_config: Callable[..., ConfigDict]
    case: Callable[[ConfigDict], "Case"] | None = None
    size: Callable[[ConfigDict], tuple[float, float]] | None = None
    conflicts: Callable[[ConfigDict], Iterable[Rule]] = lambda flow: ()
    choices: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    signed: tuple[str, ...] = ()
    automatic: Callable[[ConfigDict], dict[str, Any]] = lambda flow: {}
    defaults: Callable[[], ConfigDict] | None = None
    stored: Callable[[ConfigDict], str] = lambda flow: ""
    shown: str = "u"


FLOWS: Registry[Flow] = Registry(
    rb="t2f_jax.configs.rb:FLOW",
    cylinder="t2f_jax.configs.cylinder:FLOW",
    own_data="t2f_jax.configs.own_data:FLOW",
)


def flow_of(config: ConfigDict) -> Flow:
    kind = config.get("flow", {}).get("kind")
    for flow in FLOWS.values():
        if flow.kind == kind:
            return flow
    raise UserError(f"flow.kind is {kind!r}. Start from one of {', '.join(f'configs/{n}.py' for n in FLOWS)}.")


def is_imported(config: ConfigDict) -> bool:
    return flow_of(config).case is None
