"""R's and Stata's standard errors are asymptotic. Where didml would calibrate, say so and give the call that does."""

import re
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

from didml.api.inference import choose_inference
from didml.data.prepare import prepare
from didml.errors import DataError, Note, NoteCode, Notes, code_of, silencing
from didml.options import Spec


def holding_advice() -> AbstractContextManager[None]:
    """Silence the estimators' own warning on few clusters, whose remedy is no argument of R's or Stata's."""
    return silencing(NoteCode.FEW_CLUSTERS)


def split_advice(notes: Iterable[str], call: str) -> tuple[tuple[str, ...], str]:
    """A fit's other notes, and its warning on few clusters with `call` as the remedy, if it has one."""
    others, advice = [], ""
    for note in notes:
        if isinstance(note, Note) and note.code is NoteCode.FEW_CLUSTERS:
            native = re.sub(r", (inference='asymptotic'|bootstrap=\d+)", "", call)
            remedy = f"This native call gives calibrated ones: {native}"
            advice = Note(note.statement, NoteCode.FEW_CLUSTERS_IN_COMPAT, remedy)
        elif code_of(note) is NoteCode.FEW_CLUSTERS_IN_COMPAT:
            advice = note
        else:
            others.append(note)
    return tuple(others), advice


def advice_for(table: Any, spec: Spec, call: str) -> str:
    """The same warning for a fit that no native estimator made. It is empty if none could take these data."""
    notes = Notes()
    try:
        choose_inference(prepare(table, spec, Notes(), needs_comparison=False).data, spec, notes)
    except DataError:
        return ""
    with holding_advice():
        return split_advice(notes.publish(), call)[1]
