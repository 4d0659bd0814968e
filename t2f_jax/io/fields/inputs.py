"""The files that --input stands for."""

import glob
import os
import re
from pathlib import Path

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields import catalogue
from t2f_jax.io.fields.formats import npy, openfoam_case, vtk
from t2f_jax.io.parsing import files, names

NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_MARKS = (b"CDF", b"GRIB", files.HDF5)


def _in_number_order(path: Path) -> list[str | float]:
    """Puts set_s2 before set_s10."""
    pieces = NUMBER.split(str(path.with_suffix("") if not path.suffix[1:].isdigit() else path))
    return [float(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _is_data(path: Path) -> bool:
    name = path.name.lower()
    beside = name.startswith((".", "~$", "readme", "licen", "thumbs.db", "desktop.ini")) or name.endswith(".idx")
    return not beside and (path.is_file() or catalogue.ZARR.matches(path, b""))


def _one_kind(paths: list[Path], pattern: str) -> list[Path]:
    """Of a folder's files, those of the data: notes and pictures often lie beside them."""
    known = {suffix for kind in catalogue.FORMATS for suffix in kind.suffixes.split()}
    groups: dict[str, list[Path]] = {}
    for path in paths:
        if path.suffix.lower() in known and not npy.is_companion(path):
            groups.setdefault(path.suffix.lower(), []).append(path)
    if not groups:  # WRF and many a weather centre give their files no suffix
        marked = [
            path for path in paths if path.is_dir() or (path.stat().st_size and files.head(path).startswith(_MARKS))
        ]
        groups = {"": marked} if marked else {}
        if not marked and any(path.suffix.lower() == ".ruv" for path in paths):
            groups = {".ruv": [path for path in paths if path.suffix.lower() == ".ruv"]}  # refused with their cause
    # A list of VTK files stands for the files that it names.
    if listing := next((suffix for suffix in catalogue.VTK_LISTS if suffix in groups), None):
        return groups[listing]
    if not groups:
        raise UserError(
            f"{pattern} holds no flow files of a known kind; it has "
            f"{names.listing((p.name for p in paths), 5)}. Give the files themselves, as in "
            "--input='folder/*.dat'."
        )
    binary = {suffix: group for suffix, group in groups.items() if suffix not in catalogue.TEXT.suffixes.split()}
    series = {suffix: group for suffix, group in groups.items() if len(group) > 1}
    groups = series if len(series) == 1 and not binary else binary or groups
    if len(groups) > 1 or (binary and set(series) - set(binary)):
        suffixes = sorted({*groups, *series})
        raise UserError(
            f"{pattern} holds files of several kinds ({', '.join(suffixes)}). "
            f"Choose one, as in --input='{Path(pattern) / ('*' + suffixes[0])}'."
        )
    return next(iter(groups.values()))


def sources(pattern: str) -> list[Path]:
    """Files in the order of the numbers in their names, or the folders of Zarr stores or of one OpenFOAM case."""
    if not pattern.strip():
        raise UserError("No flow was named. Give --input=FILE, a folder, or a quoted glob such as 'piv/*.dat'.")
    path = Path(os.path.expanduser(pattern))
    try:
        if path.suffix in (".foam", ".OpenFOAM") and openfoam_case.is_case(path.parent):
            return [path.parent]
        if path.is_dir():
            if catalogue.is_one_source(path):
                return [path]
            inside = [child for child in sorted(path.iterdir()) if _is_data(child)]
            # Dedalus 2 leaves its sets in folders of their own until they are merged.
            paths = _one_kind(inside or sorted(path.glob("*_s[0-9]*/*_p[0-9]*.h5")), pattern)
        elif path.exists():
            return [path]
        else:
            matches = files.matching_paths(pattern)
            if len(matches) == 1 and matches[0].is_dir():
                return sources(str(matches[0]))
            paths = [match for match in matches if _is_data(match)]
    except OSError as error:
        raise UserError(f"{pattern} cannot be opened: {error.strerror}. Check --input.") from None
    if not paths:
        cause = "matches no file" if glob.has_magic(pattern) else "does not exist"
        raise UserError(f"{pattern} {cause}. Check --input.")
    paths = [path for path in paths if not npy.is_companion(path)] or paths
    return sorted(sorted(paths), key=_in_number_order)


def _files(source: Path) -> list[Path]:
    if source.is_dir():
        whole = not openfoam_case.is_case(source)
        return sorted(filter(Path.is_file, source.rglob("*"))) if whole else openfoam_case.Case(source).files()
    return [source, *(vtk.member_files(source) if source.suffix in catalogue.VTK_LISTS else ())]


def input_files(pattern: str) -> list[Path]:
    """Every file that a file, folder, glob, store or case stands for."""
    paths = sources(pattern)
    beside = npy.companions(paths[0]) if paths[0].suffix == ".npy" else []
    return [path for source in paths for path in _files(source)] + beside
