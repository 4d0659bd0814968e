"""The study of changed flows. Each table takes the name of the run that holds the study."""

from t2f_jax.report.study_rows import distinct, where
from t2f_jax.studies.adapt import flow_name, gap_closed
from tabling.cells import block, number, numbers, percents
from tabling.pages import Rows, table
from tabling.store import stored


@table
def adapt_errors(name: str, model: str) -> Rows:
    rows = where(stored(f"{name}.adapt")["rows"], model=model)

    def cells(row: dict) -> list[str]:
        method = f"**`adapt`**: `{row['chosen']}`" if "chosen" in row else f"`{row['method']}`"
        closed = {quantity: gap_closed(rows, row, quantity) for quantity in "uv"}
        gap = percents(closed) if any(share is not None for share in closed.values()) else ""
        return [method, *numbers(row["errors"], "uvT"), gap, percents(row.get("coverage", {}))]

    yield ["Ra", "Method", "u", "v", "T", "Gap closed in u, v, %", "Coverage, %"]
    for rayleigh in distinct(rows, "rayleigh"):
        yield from block(flow_name(rayleigh), map(cells, where(rows, rayleigh=rayleigh)))


@table
def adapt_findings(name: str) -> Rows:
    rows = stored(f"{name}.adapt")["rows"]
    models = distinct(where(rows, method="frozen"), "model")
    yield ["Ra", "Cells across", "Estimated Ra", "90% interval", *(f"Warning from `{model}` after" for model in models)]
    for row in (row for row in rows if "found" in row):
        found, frozen = row["found"], where(rows, rayleigh=row["rayleigh"], method="frozen")
        warnings = {each["model"]: number(each["warned_after"], 1).replace("n/a", "none") for each in frozen}
        yield [
            flow_name(row["rayleigh"]),
            str(row["ny"]),
            flow_name(found["rayleigh"]),
            " to ".join(flow_name(float(f"{end:.2g}")) for end in found["rayleigh_interval"]),
            *(warnings.get(model, "not run") for model in models),
        ]
