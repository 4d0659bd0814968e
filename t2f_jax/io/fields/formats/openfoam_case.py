"""The folders of an OpenFOAM case: which times are reconstructed, which lie with the processors, and what is lost."""

import re
from pathlib import Path

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import names
from t2f_jax.io.parsing.options import FLOW

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_USUAL = ("U", "T", "p", "p_rgh")


def is_case(folder: Path) -> bool:
    return (folder / "system" / "controlDict").is_file() or (folder / "constant" / "polyMesh").is_dir()


def time_folders(folder: Path) -> dict[float, Path]:
    children = folder.iterdir() if folder.is_dir() else ()
    return {float(child.name): child for child in children if child.is_dir() and re.fullmatch(NUMBER, child.name)}


def _fields(folder: Path | None, wanted: tuple[str, ...]) -> set[str]:
    return {name for name in wanted if folder and ((folder / name).is_file() or (folder / f"{name}.gz").is_file())}


class Case:
    """`whole` has the reconstructed times, and `split` those at which the processors have a field that they lack."""

    def __init__(self, path: Path, named: tuple[str, ...] = ()) -> None:
        self.path, self._wanted = path, (*_USUAL, *named)
        numbered = (child for child in path.glob("processor*") if re.fullmatch(r"processor\d+", child.name))
        self.processors = {int(child.name[9:]): time_folders(child) for child in numbered if child.is_dir()}
        self.whole = time_folders(path)
        self.split = {time for folders in self.processors.values() for time in self._unreconstructed_times(folders)}

    def _unreconstructed_times(self, folders: dict[float, Path]) -> list[float]:
        """The times at which `folders` add to the reconstructed case."""
        wanted = self._wanted
        return [t for t, folder in folders.items() if _fields(folder, wanted) - _fields(self.whole.get(t), wanted)]

    def files(self) -> list[Path]:
        folders = [self.path / "constant", self.path / "system"]
        everywhere = all(time in folders for folders in self.processors.values() for time in self.whole)
        folders += [self.path / f"processor{number}" for number in self.processors if self.split]
        folders += [] if self.split and everywhere else self.whole.values()
        return sorted(path for folder in folders for path in folder.rglob("*") if path.is_file())

    def require_readable(self) -> None:
        path = self.path
        for folder in path.glob("processors*"):
            if lacking := sorted(self._unreconstructed_times(time_folders(folder))):
                raise UserError(
                    f"{path} is collated: {len(lacking)} of its times, from {lacking[0]:g} on, are only in "
                    f"{folder.name}, whose format is not read. Run reconstructPar in the case."
                )
        used = [
            *self.whole.values(),
            *(folders[t] for folders in self.processors.values() for t in self.split & set(folders)),
        ]
        if any(any((folder / "polyMesh").glob("points*")) for folder in used):
            raise UserError(f"{path} has a moving mesh. Sample it on a fixed grid and import that.")
        if not self.whole and not self.split:
            raise UserError(f"{path} has no time folders. Run the solver first.")
        if self.split:
            self._require_processors()

    def _require_processors(self) -> None:
        """Each processor's mesh names its neighbours, so a lost last one shows too."""
        meshes = {number: self.path / f"processor{number}/constant/polyMesh" for number in self.processors}
        lists = [(mesh / "boundary").read_text("latin-1") for mesh in meshes.values() if (mesh / "boundary").is_file()]
        named = [int(number) for text in lists for number in re.findall(r"neighbProcNo\s+(\d+)", text)]
        lost = [
            n
            for n in range(min(max(*named, *meshes, 0), 10**6) + 1)
            if n not in meshes or not any(meshes[n].glob("points*"))
        ]
        if lost:
            listed = names.listing((f"processor{number}" for number in lost), 5)
            raise UserError(
                f"{self.path} lacks the processor folder or mesh of {listed}, so part of its cells is absent. "
                "Copy every processor folder."
            )

    def require_time(self, time: float) -> None:
        """VTK would fill in a processor's lost time from a neighbouring one."""
        held = {number: _fields(folders.get(time), self._wanted) for number, folders in self.processors.items()}
        every = set().union(*held.values())
        if lost := [f"processor{number}" for number in sorted(held) if held[number] != every]:
            raise UserError(
                f"{self.path}: time {time:g} is incomplete in the processor folder {names.listing(lost, 5)}. "
                f"Copy it, or leave that time out with {FLOW}frames=START:STOP."
            )
