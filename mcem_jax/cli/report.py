"""A fit as one page that needs no other file, and in which users' names stay text."""

import base64
import html
from typing import TYPE_CHECKING

from mcem_jax.glmm.analysis.mixed_fit import MixedFit
from mcem_jax.results import plots
from mcem_jax.results.fit import Fit
from mcem_jax.results.panels import as_png
from mcem_jax.results.storage import write_atomically
from mcem_jax.results.tables import Table
from mcem_jax.results.text import inert

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {font: 16px/1.45 system-ui, sans-serif; max-width: 58em; margin: 2em auto; padding: 0 1em}
h1 {font-size: 1.4em; overflow-wrap: anywhere} h2 {margin-top: 1.6em; border-bottom: 1px solid #ccc}
pre {font-size: 14px; background: #f6f6f6; padding: 1em; white-space: pre-wrap}
img {max-width: 100%}
table {border-collapse: collapse; margin: 1em 0} caption {text-align: left; font-weight: 600}
td, th {padding: .15em .8em; text-align: right; border-bottom: 1px solid #ddd}
td:first-child, th:first-child {text-align: left; padding-left: 0} p {color: #555}
</style>"""


def _picture(figure: "Figure", description: str) -> str:
    content = base64.b64encode(as_png(figure)).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{content}">'


def _checks(fit: MixedFit) -> str:
    try:
        found = fit.check()
    except ValueError as error:
        return f"<p>{html.escape(inert(error))}</p>"
    shares = [fit.r2(), *([fit.icc()] if fit.effects else [])]
    return (
        found._repr_html_()
        + _picture(found.plot(), "quantile residuals")
        + "".join(t._repr_html_() for t in shares)
    )


def write(fit: Fit, tables: list[Table], path: str) -> None:
    title = html.escape(inert(fit._title or "A fit"))
    sections = {
        "Summary": fit._repr_html_(),
        "Tests and intervals": "".join(table._repr_html_() for table in tables),
        "Checks": _checks(fit) if isinstance(fit, MixedFit) and fit.converged else "",
        "Effects": _picture(plots.effects(fit), "the effects")
        if fit.converged and fit.effects
        else "",
        "Convergence": _picture(plots.paths(fit), "each parameter by iteration"),
    }
    body = "\n".join(f"<h2>{name}</h2>{content}" for name, content in sections.items() if content)
    page = f"{_HEAD}<title>{title}</title><h1>{title}</h1>{body}</html>\n"
    write_atomically(path, lambda file: file.write(page.encode()))
