"""One self-contained page from sections of text, tables and pictures."""

import base64
import dataclasses
import io
import re
from collections.abc import Mapping, Sequence

import jinja2
from matplotlib.figure import Figure
from PIL import Image

from t2f_jax.report import canvas

PHONE_LETTERS = 52  # that fit across a narrow screen, in a table's small type
LIGHT = 40_000  # bytes of a PNG that the page takes as it is


@dataclasses.dataclass(frozen=True)
class Table:
    name: str  # of its CSV file
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False  # the page shows only the caption, until that is clicked

    @property
    def is_wide(self) -> bool:
        """Too wide for a phone even with its cells wrapped. Each row is then shown as a list."""
        columns = zip(self.header, *self.rows, strict=False)
        words = ([word for cell in column for word in re.split(r"\s|(?<=_)", str(cell))] for column in columns)
        return sum(1 + max(map(len, column)) for column in words) > PHONE_LETTERS


@dataclasses.dataclass(frozen=True)
class Glossary:
    lines: Mapping[str, str]


@dataclasses.dataclass(frozen=True)
class Picture:
    """`files` maps a suffix to its content. The page shows the animation if there is one, else the PNG.

    A picture of several `tiles`, (rows, columns), is cut into them, so that a narrow screen can stack them.
    """

    name: str
    caption: str
    files: dict[str, bytes]
    tiles: tuple[int, int] = (1, 1)

    @classmethod
    def of(
        cls, name: str, caption: str, figure: Figure, movie: bytes | None = None, tiles: tuple[int, int] = (1, 1)
    ) -> "Picture":
        files = {kind: canvas.encode(figure, kind) for kind in ("png", "pdf")}
        return cls(name, caption, files | ({"webp": movie} if movie else {}), tiles)

    @property
    def size(self) -> tuple[int, int]:
        return Image.open(io.BytesIO(self.files["png"])).size

    @property
    def address(self) -> str:
        kind = "webp" if "webp" in self.files else "png"
        content = self.files[kind]
        if kind == "png" and len(content) > LIGHT:
            lighter = io.BytesIO()
            Image.open(io.BytesIO(content)).convert("RGB").save(lighter, "WEBP", quality=90, method=1)
            kind, content = "webp", lighter.getvalue()
        return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


Item = str | Table | Picture | Glossary
Sections = dict[str, list[Item]]


def render(title: str, sections: Sections, opening: Sequence[Item] = ()) -> str:
    """`opening` comes before the list of sections. All text is escaped: some of it comes from users' files."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("t2f_jax", "report"), autoescape=True, trim_blocks=True
    )
    return environment.get_template("page.html").render(title=title, sections=sections, opening=opening)
