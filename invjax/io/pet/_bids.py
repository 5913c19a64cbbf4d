"""Which files belong together, by the naming rules of BIDS."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from invjax._core.checks import warn
from invjax.io._source import FileError, PathLike
from invjax.io.pet._sidecar import Sidecar

TABLES = (".tsv", ".csv", ".txt", ".xlsx", ".tsv.gz", ".dft")
IMAGES = (".nii", ".nii.gz")
_DESCRIPTION = "dataset_description.json"
_RAW_FOLDERS = ("sourcedata/raw", "sourcedata/rawdata", "rawdata", "raw", "bids")
_NOT_SEARCHED = ("sourcedata", "code")
# The entities that tell one raw scan from another.
_OF_SCANS = ("sub", "ses", "task", "trc", "rec", "run")
_PETFIT_TABLES = ("combinedregions", "targetregions")
_PETFIT_SIDECAR = "desc-combinedregions_tacs.json"


def stem(path: Path) -> str:
    """The file's name without its extension, `.nii.gz` counting as one."""
    return re.sub(r"(?i)(\.\w+)?\.(gz|bz2)$|\.\w+$", "", path.name)


def is_image(path: Path) -> bool:
    """Whether the file is named as a NIfTI image."""
    return path.name.lower().endswith(IMAGES)


def _parts(path: Path) -> list[str]:
    """The parts of the name before its suffix, such as `sub-01`."""
    return stem(path).split("_")[:-1]


def _suffix(path: Path) -> str:
    return stem(path).split("_")[-1].lower()


def entities(path: Path) -> dict[str, str]:
    """The key-value pairs in the name, such as sub and 01."""
    return dict(part.split("-", 1) for part in _parts(path) if "-" in part)


def _applies(file: Path, path: Path, *ignored: str) -> bool:
    """Whether every part of a file's name is in the name of `path`.

    A bare word has its meaning from its order, and a bare number from its very place: `2_1` and
    `2` are not the scan `1_2`.
    """
    parts = [part for part in _parts(file) if part.partition("-")[0] not in ignored]
    bare, own = (
        [p for p in names if not re.match("[A-Za-z]+-", p)] for names in (parts, _parts(path))
    )
    remaining = iter(own)
    in_order = own[: len(bare)] == bare or (
        not any(map(str.isdigit, bare)) and all(p in remaining for p in bare)
    )
    return in_order and set(parts) <= set(_parts(path))


def _placed_entities(path: Path) -> dict[str, str]:
    """Those of a BIDS name, with the person and the session of its folders if it lacks them."""
    folders = (name.partition("-") for name in _folder(path).parts[-3:])
    placed = {key: value for key, _, value in folders if key in ("sub", "ses") and value.isalnum()}
    return placed | own if (own := entities(path)) else {}


def conflict(one: Path, other: Path) -> str | None:
    """How two names say that they are of different scans, if they do."""
    a, b = _placed_entities(one), _placed_entities(other)
    keys = [key for key in ("sub", "ses", "trc") if key in a and key in b and a[key] != b[key]]
    return f"{keys[0]}-{a[keys[0]]} and {keys[0]}-{b[keys[0]]}" if keys else None


def _is_root(folder: Path) -> bool:
    return folder.parent.name == "derivatives" or (folder / _DESCRIPTION).exists()


def _folder(path: Path) -> Path:
    # Not resolved: DataLad's files are links into a store that has no such layout.
    return Path(os.path.abspath(path)).parent  # noqa: PTH100


def _place(path: Path) -> tuple[Path, Path]:
    """The root of the file's data set, or else its own folder, and the way from there to it."""
    folder = _folder(path)
    above = [folder, *folder.parents]
    subject = f"sub-{_placed_entities(path).get('sub')}"
    roots = [f.parent for f in above[:3] if f.name == subject] + [*filter(_is_root, above[:4])]
    root = next(iter(roots), folder)
    return root, folder.relative_to(root)


def _raw_root(root: Path, inside: Path) -> Path | None:
    """The raw data set of a derivative: around it, inside it, or wherever else it seems to be."""
    homes = [f.parent for f in (root, *root.parents[:2]) if f.name == "derivatives"][:1]
    if not inside.parts:
        return next(iter(homes), None)
    for folder in (*homes, *(base / name for base in (root, *homes) for name in _RAW_FOLDERS)):
        if (folder / inside.parts[0]).is_dir():
            return folder
    for folder in _possible_sources(root):
        if folder != root and (folder / inside).is_dir():
            # It may hold another study, whose people have the same labels.
            warn(f"{folder} was taken as the raw data set of {root}. If not, give raw= (--raw).")
            return folder
    return next(iter(homes), None)


def _possible_sources(root: Path) -> list[Path]:
    """The local data sets that a derivative's description links to, then the folders beside it."""
    try:
        description = Sidecar([root / _DESCRIPTION])
        links = [root / unquote(re.sub("^file:(//)?", "", link)) for link in description.links()]
        folders = [folder for folder in links if (folder / _DESCRIPTION).is_file()]
    except (OSError, ValueError):  # nothing else needs this file, or its links
        return []
    derived = description.keyword("DatasetType") == "DERIVATIVE"
    return folders + [root.parent / name for name in _RAW_FOLDERS] * derived


def _folders(path: Path, raw: PathLike | None = None) -> list[Path]:
    """Where the file's metadata may lie, from the most general folder to the file's own.

    For a derivative, the same folders of the raw data set come first.
    """
    root, inside = _place(path)
    source = _raw_root(root, inside) if raw is None else Path(raw)
    own = _way(root, inside)
    if source is None:
        return own
    # A loose file's name gives its folders, and so does one in a folder for the whole person.
    named = _placed_entities(path)
    is_loose = raw is not None and not inside.parts
    if is_loose or (named and inside.name.startswith(("sub-", "ses-"))):
        inside = Path(*(f"{key}-{named[key]}" for key in ("sub", "ses") if key in named))
        if "sub" in named and len(sessions := [*(source / inside).glob("ses-*/pet")]) == 1:
            inside = sessions[0].parent.relative_to(source)
        inside /= "pet"
    return _way(source, inside) + own


def _way(root: Path, inside: Path) -> list[Path]:
    return [root / level for level in (*reversed(inside.parents), inside)]


def _in_full(path: Path, raw: PathLike | None = None) -> Path:
    """The name with the entities that petfit leaves out, because they do not vary.

    They are those of its folders, and those on which all the scans that it may be of agree.
    """
    if not (known := _placed_entities(path)):
        return path
    kinds = (("pet", (*IMAGES, ".json")), ("blood", TABLES))
    folders = [f for f in _folders(path, raw) if f.name == "pet" and f != _folder(path)]
    for suffix, extensions in kinds:
        scans = [entities(f) for folder in folders for f in _named(folder, suffix, extensions)]
        scans = [s for s in scans if all(s.get(k) in (v, None) for k, v in _of_scan(known).items())]
        if scans:
            agreed = set.intersection(*(set(_of_scan(scan).items()) for scan in scans))
            known = dict(sorted(agreed)) | known
            break
    missing = [f"{key}-{value}" for key, value in known.items() if key not in entities(path)]
    return path.with_name("_".join([*missing, path.name]))


def _of_scan(named: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in named.items() if key in _OF_SCANS}


def is_petfit(path: Path) -> bool:
    """Whether it is named as one of the tables of curves that petfit writes."""
    kind = entities(path).get("desc")
    return kind in _PETFIT_TABLES or (
        kind == "ref"
        and any(entities(f).get("desc") in _PETFIT_TABLES for f in siblings(path, "desc"))
    )


def _named(folder: Path, suffix: str, extensions: tuple[str, ...]) -> list[Path]:
    """The folder's files with this suffix, the least specific first."""
    files = folder.iterdir() if folder.is_dir() else ()
    endings = tuple(suffix + extension for extension in extensions)
    found = [f for f in files if f.name.lower().endswith(endings) and _suffix(f) == suffix]
    visible = [f for f in found if not f.name.startswith((".", "~$"))]
    return sorted(visible, key=lambda f: (len(_parts(f)), f.name))


def sidecar_files(path: Path, *also: str, raw: PathLike | None = None) -> list[Path]:
    """The JSON files that describe a file, in the order in which they override each other.

    `also` names other suffixes whose metadata the file takes over, as curves do their image's.
    """
    folders, name, root = _folders(path, raw), _in_full(path, raw), _place(path)[0]

    def applying(suffix: str) -> list[Path]:
        files = (file for folder in folders for file in _named(folder, suffix, (".json",)))
        return [file for file in files if _applies(file, name)]

    # petfit describes all its tables in one file, above the folder of an analysis or in it.
    shared = [folder / _PETFIT_SIDECAR for folder in (root.parent, root) if is_petfit(path)]
    taken_over = [file for suffix in also if suffix != _suffix(path) for file in applying(suffix)]
    return [*taken_over, *filter(Path.is_file, shared), *applying(_suffix(path))]


def _closest(files: list[Path], path: Path, *ignored: str) -> list[Path]:
    """Those of the files whose names say most about `path`, and nothing against it."""

    def size(file: Path) -> int:
        return sum(part.partition("-")[0] not in ignored for part in _parts(file))

    # A bare `blood.tsv` could be anyone's.
    files = [f for f in files if _applies(f, path, *ignored) and (size(f) or not size(path))]
    return [f for f in files if size(f) == max(map(size, files))]


def blood_files(path: Path, raw: PathLike | None = None) -> list[Path]:
    """The blood recordings of the scan that a table or an image belongs to."""
    name = _in_full(path, raw)
    for folder in reversed(_folders(path, raw)):
        if files := _closest(_named(folder, "blood", TABLES), name, "recording"):
            return files
    return []


def find_blood(path: Path, raw: PathLike | None, under: Path | None) -> list[Path]:
    """A scan's recordings, or else its processed input function. `under` is searched whole."""
    if under is not None:
        folders = list(walk(under))
    elif files := blood_files(path, raw):
        return files
    else:
        root, inside = _place(path)
        source = Path(raw) if raw else _raw_root(root, inside) or root
        # bloodstream has a folder for each analysis, and may leave out the last level, `pet`.
        tools = [*source.glob("derivatives/*/"), *source.glob("derivatives/*/*/"), root]
        levels = {inside, inside.parent if inside.name == "pet" else inside}
        folders = sorted({tool / level for tool in tools for level in levels})
    name = _in_full(path, raw)
    for suffix in ("blood", "inputfunction"):
        files = [file for folder in folders for file in _named(folder, suffix, TABLES)]
        files = _closest(files, name, "recording", *["desc", "pet"] * (suffix != "blood"))
        if len({f.parent for f in files}) > 1 or (suffix != "blood" and len(files) > 1):
            cause = f"both {files[0]} and {files[-1]} could be its blood."
            raise FileError(path, f"{cause} Name the file or its folder with --blood.")
        if files:
            return files
    return []


def volume_files(path: Path) -> list[Path]:
    """The morphometry tables of the person and the segmentation that a table of curves is of."""
    root, inside = _place(path)
    own = entities(path)
    for level in (inside, *inside.parents):
        files = [f for name in ("anat", "") for f in _named(root / level / name, "morph", TABLES)]
        files = [f for f in files if entities(f).get("seg", own.get("seg")) == own.get("seg")]
        if files := _closest(files, path, "desc", "space", "run"):
            return files
    return []


def label_table(path: Path) -> Path | None:
    """The table that names an image's labels: of its own name, or the nearest that applies."""
    if (beside := path.with_name(f"{stem(path)}.tsv")).exists():
        return beside
    files = [f for folder in _way(*_place(path)) for f in _named(folder, "dseg", (".tsv",))]
    files = [f for f in files if _suffix(path) == "dseg" and _applies(f, path)]
    return files[-1] if files else None


def reference_label(path: Path) -> str | None:
    """The region that a table is named after, as PETPrep and petfit name that of a reference."""
    named = entities(path)
    return named.get("label") or named.get("ref") or ("ref" if named.get("desc") == "ref" else None)


def siblings(path: Path, *differing: str) -> list[Path]:
    """The files of this kind beside it, itself too, whose names differ only in these entities."""

    def rest(file: Path) -> list[str]:
        return [part for part in _parts(file) if part.partition("-")[0] not in differing]

    ending = path.name[len(stem(path)) :].lower()
    return [f for f in _named(path.parent, _suffix(path), (ending,)) if rest(f) == rest(path)]


def reference_tables(path: Path) -> list[Path]:
    """The other tables of the same scan that are named after one region."""
    others = siblings(path, "label", "ref", "desc", "seg")
    return [file for file in others if file != path and reference_label(file)]


def walk(root: PathLike) -> Iterator[Path]:
    """The folders under `root` that may hold a data set's files."""
    for folder, inside, _ in os.walk(root):
        inside[:] = [name for name in inside if name[0] != "." and name not in _NOT_SEARCHED]
        yield Path(folder)


def scan_files(root: PathLike, *, images: bool) -> list[Path]:
    """The tables of curves under a folder or, if there are none or on request, its images."""
    folders = list(walk(root))
    tables = [] if images else [f for folder in folders for f in _named(folder, "tacs", TABLES)]
    # petfit keeps a table of the whole study above those of the scans.
    if any(is_petfit(f) and _placed_entities(f).get("sub") for f in tables):
        tables = [f for f in tables if stem(f) != stem(Path(_PETFIT_SIDECAR)) or _place(f)[1].parts]
    return sorted(tables or [f for folder in folders for f in _named(folder, "pet", IMAGES)])
