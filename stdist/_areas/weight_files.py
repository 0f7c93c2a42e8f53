"""Read GAL and GWT files, the neighbour lists of GeoDa, spdep and PySAL."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stdist._errors import InputError


@dataclass(frozen=True)
class Links:
    """Weighted links between units that are known by id, not yet by row of the table.

    ``ids`` may omit islands, which ``size`` counts. ``origins`` and ``targets`` are places in ``ids``.
    """

    name: str
    size: int
    id_column: str | None
    ids: list
    origins: np.ndarray
    targets: np.ndarray
    values: np.ndarray


def read_links(path: Path) -> Links:
    """Read a ``.gal`` or ``.gwt`` file."""
    reader = {".gal": _read_gal, ".gwt": _read_gwt}.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"The weights file {path} must be a .gal or .gwt file.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the weights file {path}: {error.strerror}. Check the path.") from None
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "latin-1", "replace")
    lines = text.strip().splitlines() or [""]
    header = lines[0].split()
    size = header[1] if len(header) > 1 else lines[0].strip()
    if not _is_count(size):
        raise InputError(
            f"{path} begins with {lines[0][:60]!r}; its first line must be 'N' or '0 N layer id_column', "
            "where N is the number of units."
        )
    id_column = header[-1].strip('"') if len(header) > 3 and header[-1].lower() != "unknown" else None
    return Links(str(path), int(size), id_column, *reader(path, lines, int(size)))


def _is_count(text: str) -> bool:
    return text.isdecimal() and len(text) < 12


def _read_gal(path: Path, lines: list[str], size: int) -> tuple[list, np.ndarray, np.ndarray, np.ndarray]:
    """Each unit has a line 'id count', then a line of that many ids, which an island may omit."""
    places: dict[str, int] = {}
    counts, neighbours = [], []
    records = ((number, words) for number, line in enumerate(lines[1:], 2) if (words := line.split()))
    for number, words in records:
        if len(words) != 2 or not _is_count(words[1]):
            raise InputError(f"{path}, line {number}: expected 'id count', not {' '.join(words)[:60]!r}.")
        unit, count = words[0], int(words[1])
        if unit in places:
            raise InputError(f"{path}, line {number}: unit {unit!r} is listed again; remove one record.")
        listed = next(records, (0, []))[1] if count else []
        if len(listed) != count:
            raise InputError(
                f"{path}, line {number}: unit {unit!r} should have {count} neighbours, but {len(listed)} "
                "follow. Correct the count or the list."
            )
        places[unit] = len(places)
        listed = list(dict.fromkeys(listed))
        counts.append(len(listed))
        neighbours += listed
    if len(places) != size:
        raise InputError(f"{path} announces {size} units but lists {len(places)}; export it again, whole.")
    try:
        targets = np.array([places[unit] for unit in neighbours], dtype=int)
    except KeyError as error:
        raise InputError(
            f"{path} names a neighbour {error} that has no record of its own; add one."
        ) from None
    return list(places), np.repeat(np.arange(size), counts), targets, np.ones(len(targets))


def _read_gwt(path: Path, lines: list[str], size: int) -> tuple[list, np.ndarray, np.ndarray, np.ndarray]:
    """Each line is 'id id weight'."""
    places: dict[str, int] = {}
    links: dict[tuple[int, int], float] = {}
    for number, line in enumerate(lines[1:], 2):
        if not line.strip():
            continue
        try:
            origin, target, text = line.split()
            value = float(text)
        except ValueError:
            raise InputError(f"{path}, line {number}: expected 'id id weight', not {line[:60]!r}.") from None
        link = places.setdefault(origin, len(places)), places.setdefault(target, len(places))
        if link in links and links[link] != value:
            raise InputError(f"{path}, line {number}: {origin} to {target} has a second weight; remove one.")
        links[link] = value
    if len(places) > size:
        raise InputError(f"{path} announces {size} units but names {len(places)}; correct its first line.")
    origins, targets = np.array(list(links), dtype=int).reshape(-1, 2).T
    return list(places), origins, targets, np.array(list(links.values()))
