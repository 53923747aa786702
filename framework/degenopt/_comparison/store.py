"""A comparison's folder: settings.json says how the rows in rows.csv were made."""

import csv
import io
import json
import math
import os
import re
from pathlib import Path
from typing import Any

from degenopt._errors import InputError
from degenopt._files import read_bytes, read_text, write_text

SETTINGS_FORMAT = 1  # the version of settings.json
FORMAT = 2  # that of rows.csv
_ADDED_IN_2 = {"reading": "0", "calls": "0", "phases": "", "usage": ""}
_UNSTATED = {  # the parameters of a folder that does not list them
    "units": False,
    "derivatives": "all",
    "radius": None,
    "dual_radius": None,
    "max_iterations": None,
    "scaling": True,
    "assisted": True,
}
Row = dict[str, Any]
EMPTY_ROW: Row = {
    "format": FORMAT,
    "problem": "",
    "method": "",
    "start": 0,
    "seed": 0,
    "n": 0,
    "m": 0,
    "status": "",
    "claimed": False,
    "error": math.inf,
    "sharp_error": math.inf,
    "objective": math.nan,
    "maximize": False,
    "iterations": 0,
    "seconds": math.nan,
    "reading": 0.0,
    "calls": 0,
    "phases": "",
    "usage": "",
    "note": "",
}


class Store:
    """Rows are appended one at a time, so a killed run loses at most the one being written."""

    def __init__(self, folder: Path, settings: dict[str, dict[str, Any]]) -> None:
        self._path = folder / "rows.csv"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
        merged = _merged(folder, settings)
        self.rows = read_rows(self._path) if self._path.exists() else []
        write_text(
            folder / "settings.json",
            json.dumps({"format": SETTINGS_FORMAT, **merged}, indent=2) + "\n",
        )
        write_text(self._path, csv_text(list(EMPTY_ROW), self.rows))

    def append(self, row: Row) -> None:
        with self._path.open("ab") as stream:
            stream.write(csv_text(list(EMPTY_ROW), [row], header=False).encode())
            stream.flush()
            os.fsync(stream.fileno())


def _merged(folder: Path, settings: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The folder's settings with any new problems and methods; an error if they contradict."""
    path = folder / "settings.json"
    if not path.exists():
        if (folder / "rows.csv").exists():
            raise InputError(f"{folder} has a rows.csv but no settings.json; use another folder")
        return settings
    try:
        stored = json.loads(read_text(path))
        if stored["format"] != SETTINGS_FORMAT:
            raise InputError(f"{path} has format {stored['format']}; a newer degenopt wrote it")
        stored["parameters"] = _UNSTATED | stored["parameters"]
        for section, entries in settings.items():
            for key in sorted(entries.keys() & stored[section].keys()):
                if stored[section][key] != entries[key]:
                    raise InputError(
                        f"{folder} holds rows made with other settings ({section}: {key} was "
                        f"{stored[section][key]} and is now {entries[key]}); use another folder"
                    )
        return {section: stored[section] | entries for section, entries in settings.items()}
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not a comparison's settings; use another folder") from None


def csv_text(columns: list[str], rows: list[Row], header: bool = True) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerows([columns] * header + [[_cell(row[name]) for name in columns] for row in rows])
    return stream.getvalue()


def _cell(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from reading text as a formula, a number or a date."""
    if not isinstance(value, str):
        return value
    text = value.replace("\r", " ").replace("\n", " ")
    return f"'{text}" if text and not text[0].isalpha() else text


def read_rows(path: Path) -> list[Row]:
    """Rows of format 1 come as those of format 2, with nothing in the columns that it added."""
    lines = re.split(r"\r\n?|\n", read_bytes(path).decode(errors="replace"))
    header, last = (next(csv.reader([line])) for line in (lines[0], lines[-1]))
    if len(last) < max(len(header), 1) or "\ufffd" in lines[-1]:
        lines.pop()  # nothing, or a row that was being written when the run was killed
    reader = csv.DictReader(line.strip() for line in lines)
    rows = []
    try:
        for cells in reader:
            if cells["format"] == "1":
                cells = _ADDED_IN_2 | cells | {"format": str(FORMAT)}
            if cells["format"] != str(FORMAT) or "\ufffd" in "".join(cells.values()):
                raise ValueError
            rows.append({name: _parsed(cells[name], like) for name, like in EMPTY_ROW.items()})
    except (ValueError, KeyError, TypeError, AttributeError, csv.Error):
        raise InputError(
            f"{path}, line {reader.line_num}: not a row of format 1 or {FORMAT} in UTF-8 CSV; "
            "restore the file as degenopt wrote it, or use another folder"
        ) from None
    return rows


def _parsed(cell: str, like: Any) -> Any:
    if isinstance(like, bool):
        return {"true": True, "false": False}[cell.lower()]
    return cell.removeprefix("'") if isinstance(like, str) else type(like)(cell)
