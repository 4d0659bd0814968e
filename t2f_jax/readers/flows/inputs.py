"""The files that --input stands for."""

import glob
import re
from pathlib import Path

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import names
from t2f_jax.readers.flows import catalogue
from t2f_jax.readers.flows.formats import openfoam

NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


def _in_number_order(path: Path) -> list[str | float]:
    """Puts set_s2 before set_s10."""
    pieces = NUMBER.split(str(path.with_suffix("") if not path.suffix[1:].isdigit() else path))
    return [float(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _is_beside_the_data(path: Path) -> bool:
    return path.name.lower().startswith((".", "~$", "readme", "licen", "thumbs.db", "desktop.ini"))


def _one_kind(paths: list[Path], pattern: str) -> list[Path]:
    """Of a folder's files, those of the data: notes and pictures often lie beside them."""
    known = {suffix for found in catalogue.FORMATS for suffix in found.suffixes.split()}
    groups: dict[str, list[Path]] = {}
    for path in paths:
        if path.suffix.lower() in known:
            groups.setdefault(path.suffix.lower(), []).append(path)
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
    """Files in the order of the numbers in their names, or one OpenFOAM case folder."""
    if not pattern.strip():
        raise UserError("No flow was named. Give --input=FILE, a folder, or a quoted glob such as 'piv/*.dat'.")
    path = Path(pattern).expanduser()
    try:
        if path.suffix in (".foam", ".OpenFOAM") and openfoam.is_case(path.parent):
            return [path.parent]
        if path.is_dir():
            if openfoam.is_case(path):
                return [path]
            inside = sorted(child for child in path.iterdir() if child.is_file())
            found = _one_kind([child for child in inside if not _is_beside_the_data(child)], pattern)
        elif path.exists():
            return [path]
        else:
            matches = [Path(match) for match in glob.glob(str(path), recursive=True)]
            if len(matches) == 1 and matches[0].is_dir():
                return sources(str(matches[0]))
            found = [match for match in matches if match.is_file() and not _is_beside_the_data(match)]
    except OSError as error:
        raise UserError(f"{pattern} cannot be opened: {error.strerror}. Check --input.") from None
    if not found:
        cause = "matches no file" if glob.has_magic(pattern) else "does not exist"
        raise UserError(f"{pattern} {cause}. Check --input.")
    return sorted(sorted(found), key=_in_number_order)


def input_files(pattern: str) -> list[Path]:
    """Every file that a file, folder, glob or OpenFOAM case stands for."""
    found = sources(pattern)
    return openfoam.case_files(found[0]) if found[0].is_dir() else found
