"""One self-contained page from sections of text, tables and pictures."""

import base64
import dataclasses
from collections.abc import Sequence

import jinja2
from matplotlib.figure import Figure

from t2f_jax.report import canvas


@dataclasses.dataclass(frozen=True)
class Table:
    name: str  # of its CSV file
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclasses.dataclass(frozen=True)
class Picture:
    """`files` maps a suffix to its content. The page shows the animation if there is one, else the PNG."""

    name: str
    caption: str
    files: dict[str, bytes]

    @classmethod
    def of(cls, name: str, caption: str, figure: Figure, movie: bytes | None = None) -> "Picture":
        files = {kind: canvas.encode(figure, kind) for kind in ("png", "pdf")}
        return cls(name, caption, files | ({"webp": movie} if movie else {}))

    @property
    def address(self) -> str:
        kind = "webp" if "webp" in self.files else "png"
        return f"data:image/{kind};base64,{base64.b64encode(self.files[kind]).decode()}"


Item = str | Table | Picture
Sections = dict[str, list[Item]]


def render(title: str, sections: Sections) -> str:
    """All text is escaped: some of it comes from users' files."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("t2f_jax", "report"), autoescape=True, trim_blocks=True
    )
    return environment.get_template("page.html").render(title=title, sections=sections)
