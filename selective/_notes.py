"""The notes that accompany results. A note's kind decides which outputs include it."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple


class NoteKind(Enum):
    """The purpose of a note."""

    CAUTION = auto()  # bears on whether a number can be trusted, so every output of that number has it
    DEFINITION = auto()  # says what the numbers are, which the reader of any table must know
    DETAIL = auto()  # is for the analyst, in the full summary


class Note(NamedTuple):
    """One or more sentences, `text`, of one `kind`."""

    kind: NoteKind
    text: str


def make_caution(text: str) -> Note:
    """Return a note that bears on whether a number can be trusted."""
    return Note(NoteKind.CAUTION, text)


def make_definition(text: str) -> Note:
    """Return a note that says what the numbers are."""
    return Note(NoteKind.DEFINITION, text)


def make_detail(text: str) -> Note:
    """Return a note for the full summary alone."""
    return Note(NoteKind.DETAIL, text)


def get_note_texts(notes: Iterable[Note], *kinds: NoteKind) -> list[str]:
    """Return the distinct texts of the `notes` whose kind is in `kinds`, or of all if no kind is given."""
    return list(dict.fromkeys(note.text for note in notes if not kinds or note.kind in kinds))


def format_count(count: float, noun: str) -> str:
    """Return `count` with `noun`, which is plural unless `count` is 1."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
