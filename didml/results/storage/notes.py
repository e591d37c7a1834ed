"""The codes of a result's notes, in a saved file.

Notes are stored as plain text. The field ``note_codes`` has an entry for each: null, or its code and its remedy.
Files of formats 1 and 2 lack that field, so their notes are recognised by the words that those versions wrote.
"""

from typing import Any

from didml.errors import Note, NoteCode
from didml.results.storage.schema import require

# How the notes of formats 1 and 2 begin. These words are in users' files: never update them to match new messages.
_OLD_OPENINGS = {
    "Standard errors are unreliable": NoteCode.FEW_CLUSTERS,
    "Only one or two effective": NoteCode.LONE_CLUSTERS,
    "There are no standard errors": NoteCode.NO_STANDARD_ERRORS,
    "The calibration rests on": NoteCode.ROUGH_CALIBRATION,
    "This regression of fitted CATTs is descriptive": NoteCode.DESCRIPTIVE,
    "As in R, standard errors scale the bootstrap": NoteCode.QUARTILE_BOOTSTRAP,
}
# How the remedy begins in their note on few clusters: in a native fit, and in one made through R's or Stata's names.
_OLD_NATIVE_REMEDY = 'Use inference="calibrated"'
_OLD_COMPAT_REMEDY = "This native call gives calibrated ones: "


def with_note_codes(fields: dict[str, Any]) -> dict[str, Any]:
    """A result's fields as they are written, with the codes in a field of their own."""
    codes = tuple((note.code.value, note.remedy) if isinstance(note, Note) else None for note in fields["notes"])
    return fields | {"note_codes": codes}


def with_coded_notes(fields: dict[str, Any]) -> dict[str, Any]:
    """A result's fields as they were read, with each note given its code again."""
    fields = dict(fields)
    notes, codes = fields.get("notes"), fields.pop("note_codes", None)
    require(isinstance(notes, tuple) and all(isinstance(text, str) for text in notes), "the notes are text")
    if codes is None:
        return fields | {"notes": tuple(map(_recognised, fields["notes"]))}
    require(isinstance(codes, tuple) and len(codes) == len(fields["notes"]), "each note has a code or none")
    return fields | {"notes": tuple(map(_restored, fields["notes"], codes))}


def _restored(text: str, entry: Any) -> str:
    if entry is None:
        return text
    require(isinstance(entry, tuple) and [type(part) for part in entry] == [str, str], "a note's code is text")
    code, remedy = entry
    # A code from a later version means nothing to this one, and the note is still worth reading.
    return _coded(text, NoteCode(code), remedy) if code in {known.value for known in NoteCode} else text


def _recognised(text: str) -> str:
    """A note from format 1 or 2, with the code that its words stand for."""
    code = next((code for opening, code in _OLD_OPENINGS.items() if text.startswith(opening)), None)
    if code is NoteCode.FEW_CLUSTERS:
        for opening, kind in ((_OLD_NATIVE_REMEDY, code), (_OLD_COMPAT_REMEDY, NoteCode.FEW_CLUSTERS_IN_COMPAT)):
            if f" {opening}" in text:
                return _coded(text, kind, text[text.index(f" {opening}") + 1 :])
    return text if code is None else Note(text, code)


def _coded(text: str, code: NoteCode, remedy: str) -> Note:
    note = Note(text.removesuffix(f" {remedy}") if remedy else text, code, remedy)
    require(note == text, "a note ends with its remedy")
    return note
