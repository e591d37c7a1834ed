"""What the caller asked for: the options, the columns, and which table of a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from didml.errors import DataError, Notes, check_choice, check_whole, examples, suggestion


@dataclass(frozen=True)
class Options:
    """The options of `read`. None leaves the matter to detection."""

    member: str | None = None
    sheet: str | None = None
    object_name: str | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    skip_rows: tuple[int, ...] | None = None
    missing: tuple[str, ...] | None = None
    dayfirst: bool | None = None
    duplicates: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("decimal", ".,"), ("dayfirst", (True, False)), ("duplicates", ("first", "last"))):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if self.header_row is not None:
            check_whole("header_row", self.header_row, 1)
        for row in self.skip_rows or ():
            check_whole("skip_rows", row, 1)
        if self.sep is not None and not (isinstance(self.sep, str) and len(self.sep) == 1 and self.sep not in '"\r\n'):
            raise DataError(f"sep={self.sep!r} must be one character, such as ',', ';' or '\\t'.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                raise DataError(f"encoding={self.encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None


@dataclass(frozen=True)
class Request:
    """The path, options and notes of one call of `read`."""

    path: Path
    options: Options
    columns: tuple[str, ...] | None
    notes: Notes = field(default_factory=Notes)

    def error(self, text: str) -> DataError:
        """An error that names the file."""
        return DataError(f"Cannot read {self.path.name!r}: {text}")

    def undecodable(self) -> DataError:
        return self.error("its text cannot be decoded. Name its encoding, as in encoding='cp1252'.")

    def select(self, names: Sequence[str | None]) -> dict[str, int]:
        """The name and position of each column to read. None marks a position that holds no column."""
        places: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            if name is not None:
                places.setdefault(name, []).append(position)
        wanted = list(places) if self.columns is None else [self._match(name, list(places)) for name in self.columns]
        return {name: self._single(name, places[name]) for name in wanted}

    def choose(self, option: str, tables: Sequence[str]) -> str:
        """The member, sheet or object that `option` names, or else the only one."""
        given = getattr(self.options, option)
        if given is None and len(tables) > 1:
            raise self.error(f"it holds several tables ({examples(tables, 12)}). Name one with {option}=.")
        if given is not None and given not in tables:
            raise self.error(f"{option}={given!r} is not one of its tables. {suggestion(given, tables)}")
        return tables[0] if given is None else given

    def _match(self, wanted: str, names: list[str]) -> str:
        if wanted in names:
            return wanted
        alike = [name for name in names if name.casefold() == str(wanted).strip().casefold()]
        if not alike:
            raise self.error(f"it has no column {wanted!r}. {suggestion(wanted, names)}")
        if len(alike) > 1:
            raise self.error(f"{wanted!r} could be any of {examples(alike)}. Give its exact letter case in columns=.")
        return alike[0]

    def _single(self, name: str, positions: list[int]) -> int:
        keep = self.options.duplicates
        if len(positions) > 1:
            clash = f"columns {examples(position + 1 for position in positions)} are all named {name!r}"
            if keep is None:
                raise self.error(f"{clash}. Rename them, or keep one with duplicates='first' or 'last'.")
            self.notes.add(f"The file's {clash}; the {keep} was kept.")
        return positions[-1 if keep == "last" else 0]
