"""Recognising a label that comes back in another type, as "3" for 3 or a date for its text."""

import datetime
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal

import numpy as np

Labels = Sequence[Hashable] | np.ndarray

_NUMBER = re.compile(r"[-+]?(\d{1,40}\.?\d{0,40}|\.\d{1,40})([eE][-+]?\d{1,2})?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_DURATION = re.compile(r"-?\d+ (weeks?|days?|hours|minutes|(milli|micro|nano)?seconds)\b.*")


def seconds(label: object) -> float | None:
    """A date's seconds since 1970, or a duration's, also from its text; else None."""
    is_span = isinstance(label, datetime.timedelta | np.timedelta64)
    if isinstance(label, str):
        is_span = bool(_DURATION.fullmatch(label))
        if not (is_span or _DATE.fullmatch(label)):
            return None
    elif not (is_span or isinstance(label, datetime.date | np.datetime64)):
        return None
    import pandas as pd

    try:
        return pd.Timedelta(label).total_seconds() if is_span else pd.Timestamp(label).timestamp()
    except (ValueError, OverflowError):
        return None


def _meaning(label: Hashable) -> Hashable:
    """What a label stands for, whichever type holds it."""
    if isinstance(label, tuple):
        return tuple(map(_meaning, label))
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if (time := seconds(label)) is not None:
        return "time", time
    text = str(label).strip()
    if text.lower() in ("true", "false"):
        return int(text.lower() == "true")
    if not _NUMBER.fullmatch(text):
        return text
    number = Decimal(text)
    if number == number.to_integral_value():
        return int(number)
    return float(np.float32(number))  # a fraction may have passed through float32


def _typed_as_text(label: Hashable) -> bool:
    return isinstance(label, str) and seconds(label) is None


def positions(known: Labels, labels: Labels, column: str) -> np.ndarray:
    """Where each label stands among the `known`, or -1.

    Two texts must be equal, so "01" is not "1". Otherwise equal meanings are enough.

    Raises:
        ValueError: if a label could be either of two known ones.
    """
    place = {label: index for index, label in enumerate(known)}
    found = np.array([place.get(label, -1) for label in labels], int)
    if (found >= 0).all():
        return found
    alike: dict[Hashable, list[Hashable]] = defaultdict(list)
    for label in place:
        alike[_meaning(label)].append(label)
    for index in np.flatnonzero(found < 0).tolist():
        label = labels[index]
        others = alike.get(_meaning(label), [])
        if _typed_as_text(label):
            others = [other for other in others if not _typed_as_text(other)]
        if len(others) > 1:
            raise ValueError(
                f"the label {label!r} in column {column!r} could be {others[0]!r} or "
                f"{others[1]!r}; write it as the fit's data did"
            )
        if others:
            found[index] = place[others[0]]
    return found


def lookalikes(labels: Iterable[Hashable]) -> list[tuple[Hashable, Hashable]]:
    """Pairs of labels that differ only in case, in spaces or in type."""
    first: dict[str, Hashable] = {}
    pairs = []
    for label in labels:
        other = first.setdefault("".join(str(label).casefold().split()), label)
        if other != label:
            pairs.append((other, label))
    return pairs


def lookalike_notes(column: str, labels: np.ndarray) -> list[str]:
    """A note, if one column has levels that were probably meant to be the same."""
    if labels.dtype.kind in "biufMm" or not (pairs := lookalikes(labels.tolist())):
        return []
    shown = "; ".join(f"{first!r} and {second!r}" for first, second in pairs[:5])
    more = f"; and {len(pairs) - 5:,} more pairs" if pairs[5:] else ""
    return [f"column {column!r} has separate levels that look alike: {shown}{more}"]
