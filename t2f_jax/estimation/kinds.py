"""The table of beliefs, by the `kind` under which each is saved."""

from t2f_jax.base.tables import Table
from t2f_jax.estimation.belief import Belief

BELIEFS: Table[type[Belief]] = Table(
    process="t2f_jax.estimation.process.belief:ProcessBelief",
    record="t2f_jax.estimation.record.belief:RecordBelief",
    solver="t2f_jax.estimation.solver.belief:SolverBelief",
)
