"""Warnings about cells that can be fitted as they stand, but probably do not mean that."""

import collections
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpath._runtime.caller import warn_caller

# "none" and "missing" are left out, since people choose them as levels.
MISSING_MARKS = frozenset(
    ("", "-", "--", ".", "?", "??", "n/a", "#n/a", "n.a.", "na", "<na>", "nan", "nat", "null")
)
_UNSEEN = re.compile(r"[\s\u0300-\u036f\u200b-\u200d\ufeff]")  # spaces and accents
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/](0[1-9]|1[0-2])|\d{1,2}/\d{4}"
    rf"|(\d{{1,2}}[- ])?{_MONTH}[- ](\d{{1,2}},? )?\d{{2,4}})([T ]\d\d?:\d\d.*)?"
)
# A number and its unit, but not an ordinal such as "2nd" or a grade such as "3b".
_QUANTITY = re.compile(
    r"[-+<>~]?\d[\d.,]*(\s+|(?!(st|nd|rd|th|[a-fA-F])$))°?[^\W\d_]{1,10}[23]?(/\w+)?\.?"
)
_WRITTEN_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.1|")
_IDENTIFIER = re.compile(
    r"(?i:index|level_0|row[ _]?(n[or]|num|number|id)?|(.*[ _.])?id)|.*[a-z]I[dD]"
)
# Quantities that may well rise by one from row to row.
_STEADY = re.compile(
    r"t|(.*[ _.])?(time|trend|period|step|second|minute|hour|day|week|month|quarter|year|age|dose)"
    r"s?([ _.].*)?",
    re.IGNORECASE,
)
_ROWS_TO_TELL = 10  # fewer may count up, or all differ, by chance
_SHOWN = 8


def warn_of_spellings(subject: str, levels: Sequence[Any], codes: np.ndarray) -> None:
    """Of a level typed in several ways, and marks for a missing one. `codes` index `levels`."""
    alike = collections.defaultdict(list)
    for code, level in enumerate(levels):
        if isinstance(level, str):
            alike[_UNSEEN.sub("", unicodedata.normalize("NFKD", level.casefold()))].append(code)
    marks = MISSING_MARKS - {"-", "--"} if "+" in alike else MISSING_MARKS
    if blanks := [code for key in alike if key in marks for code in alike[key]]:
        warn_caller(
            f"{subject} has {_cells(blanks, levels, codes)}, taken as a value like any other. If "
            "that marks what is missing, drop or fill those rows, or else rename it."
        )
    if repeats := [each for key, each in alike.items() if len(each) > 1 and key not in marks]:
        found = "; ".join(_cells(each, levels, codes) for each in repeats[:_SHOWN])
        warn_caller(
            f"{subject} has texts that differ only in case, spaces or accents, and are taken as "
            f"different: {found}{'; and more' * (len(repeats) > _SHOWN)}. If they mean the same, "
            "spell them alike."
        )


def warn_of_measurements(subject: str, levels: Sequence[str], codes: np.ndarray) -> None:
    """Of text that is mostly dates or quantities, whose order and distances levels would lose."""
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    for what, pattern in (("dates", _DATE), ("numbers with units", _QUANTITY)):
        found = [code for code, level in enumerate(levels) if pattern.fullmatch(level.strip())]
        if len(found) > 1 and 2 * counts[found].sum() > counts.sum():
            warn_caller(
                f"{subject} looks like {what}, as in {_cells(found[:3], levels, codes)}, but each "
                "text is taken as a level. Convert it to numbers, or give it a categorical type."
            )
            return


def warn_of_row_numbers(name: str, values: np.ndarray) -> None:
    """Of a column that numbers the rows. Sorted values alone are no sign of that."""
    n = len(values)
    counts_up = n >= _ROWS_TO_TELL and values[0] in (0, 1) and values[-1] - values[0] == n - 1
    if (
        _WRITTEN_INDEX.fullmatch(name)
        or (counts_up and (np.diff(values) == 1).all() and not _STEADY.fullmatch(name))
        or (
            n >= _ROWS_TO_TELL
            and _IDENTIFIER.fullmatch(name)
            and len(np.unique(values[values == np.round(values)])) == n
        )
    ):
        warn_caller(
            f"Column {name!r} of X looks like row numbers "
            f"({', '.join(f'{value:.15g}' for value in values[:3])}, ...), but is fitted as a "
            "feature. Drop it, or make it the index."
        )


def _cells(chosen: list[int], levels: Sequence[Any], codes: np.ndarray) -> str:
    def place(code: int) -> str:
        rows = np.flatnonzero(codes == code)
        more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        return f"{levels[code]!r} (row {rows[0]}{more})"

    return ", ".join(map(place, chosen))
