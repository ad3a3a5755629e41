"""What every figure begins with."""

import io
import math
from functools import cache
from typing import TYPE_CHECKING, Any

from mcem_jax.extras import require
from mcem_jax.results.text import inert

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@cache
def _figure_class() -> type["Figure"]:
    class Shown(require("matplotlib.figure", "plot").Figure):  # type: ignore[misc]
        """It shows in a notebook whether or not pyplot is loaded."""

        def _repr_png_(self) -> bytes:
            return as_png(self)

    return Shown


def as_png(figure: "Figure") -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=80)
    return image.getvalue()


def as_text(text: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return inert(text).replace("$", r"\$")


def new_figure(count: int, size: tuple[float, float] = (3.6, 2.6)) -> tuple["Figure", list["Axes"]]:
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), 5)
    rows = math.ceil(count / columns)
    figure = _figure_class()(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels
