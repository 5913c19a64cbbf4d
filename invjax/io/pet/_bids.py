"""Which files belong together, by the naming rules of BIDS."""

import os
import re
from pathlib import Path

from invjax.io._source import FileError, PathLike

TABLES = (".tsv", ".csv", ".txt", ".xlsx", ".tsv.gz")
IMAGES = (".nii", ".nii.gz")
_NOT_SEARCHED = ("sourcedata", "code")


def stem(path: Path) -> str:
    """The file's name without its extension, `.nii.gz` counting as one."""
    return re.sub(r"(?i)(\.\w+)?\.(gz|bz2)$|\.\w+$", "", path.name)


def is_image(path: Path) -> bool:
    """Whether the file is named as a NIfTI image."""
    return path.name.lower().endswith(IMAGES)


def _entities(path: Path) -> set[str]:
    """The parts of the name before its suffix, such as `sub-01`."""
    return set(stem(path).split("_")[:-1])


def _suffix(path: Path) -> str:
    return stem(path).split("_")[-1].lower()


def _is_root(folder: Path) -> bool:
    return folder.parent.name == "derivatives" or (folder / "dataset_description.json").exists()


def _folders(path: Path) -> list[Path]:
    """Where the file's metadata may lie, from the most general folder to the file's own.

    For a file under `derivatives`, the same folders of the raw data set come first.
    """
    # Not resolved: DataLad's files are links into a store that has no such layout.
    folder = Path(os.path.abspath(path)).parent  # noqa: PTH100
    above = [folder, *folder.parents]
    if (root := next(filter(_is_root, above[:4]), None)) is None:
        return [folder]
    levels = [f.relative_to(root) for f in reversed(above[: above.index(root) + 1])]
    raw = [f.parent for f in (root, root.parent) if f.name == "derivatives"]
    return [base / level for base in (*raw[:1], root) for level in levels]


def _named(folder: Path, suffix: str, extensions: tuple[str, ...]) -> list[Path]:
    """The folder's files with this suffix, the least specific first."""
    files = folder.iterdir() if folder.is_dir() else ()
    endings = tuple(suffix + extension for extension in extensions)
    found = [f for f in files if f.name.lower().endswith(endings) and _suffix(f) == suffix]
    visible = [f for f in found if not f.name.startswith((".", "~$"))]
    return sorted(visible, key=lambda f: (len(_entities(f)), f.name))


def sidecar_files(path: Path, *also: str) -> list[Path]:
    """The JSON files that describe a file, in the order in which they override each other.

    `also` names other suffixes whose metadata the file takes over, as curves do their image's.
    """
    return [
        file
        for suffix in dict.fromkeys((*also, _suffix(path)))
        for folder in _folders(path)
        for file in _named(folder, suffix, (".json",))
        if _entities(file) <= _entities(path)
    ]


def blood_files(path: Path) -> list[Path]:
    """The blood recordings of the scan that a table or an image belongs to."""

    def scan(file: Path) -> set[str]:
        return {part for part in _entities(file) if not part.startswith("recording-")}

    own = scan(path)
    for folder in reversed(_folders(path)):
        # A bare `blood.tsv` could be anyone's.
        files = [f for f in _named(folder, "blood", TABLES) if scan(f) <= own]
        if files := [f for f in files if scan(f) or not own]:
            closest = max(len(scan(f)) for f in files)
            return [f for f in files if len(scan(f)) == closest]
    return []


def find_scans(root: PathLike, *, images: bool = False) -> list[Path]:
    """The tables of curves (`*_tacs.tsv`) under a folder, or else its images (`*_pet.nii.gz`).

    Args:
        root: A BIDS data set, whose derivatives are searched too, or any folder.
        images: Look for images even if there are tables.

    Returns:
        Their paths, sorted, each of which `read_scan` takes. The list may be empty.

    Raises:
        FileError: If `root` is not a folder.
    """
    if not Path(root).is_dir():
        raise FileError(root, "is not a folder. Check the path.")
    tables, volumes = [], []
    for folder, inside, _ in os.walk(root):
        inside[:] = [name for name in inside if name[0] != "." and name not in _NOT_SEARCHED]
        tables += _named(Path(folder), "tacs", TABLES)
        volumes += _named(Path(folder), "pet", IMAGES)
    return sorted(tables if tables and not images else volumes)
