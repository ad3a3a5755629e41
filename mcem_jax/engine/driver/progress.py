"""A progress bar that appears during long work, on a terminal or in a notebook only."""

import math
import sys
import threading
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from tqdm import tqdm

_DELAY = 2.0  # seconds; shorter work shows no bar


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """`enabled=False` silences it everywhere."""

    def __init__(self, total: int | None, unit: str, enabled: bool) -> None:
        self._total, self._unit = total, unit
        self._due = time.monotonic() + _DELAY if enabled and _is_watched() else math.inf
        self._bar: tqdm | None = None
        self._showing = threading.Lock()  # the threads of a batch must not each make a bar

    def show(self, done: int, note: str = "") -> None:
        if time.monotonic() < self._due:
            return
        with self._showing:
            self._update(done, note)

    def _update(self, done: int, note: str) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc="fitting",
                initial=done,
                total=self._total,
                unit=self._unit,
                leave=False,
                file=sys.stderr,
            )
        self._bar.n = done
        self._bar.set_postfix_str(note)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
