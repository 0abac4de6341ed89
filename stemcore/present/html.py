"""The pieces of a self-contained HTML page. Every string that is not ours is escaped."""

from collections.abc import Iterable
from html import escape

import pandas as pd
import plotly.graph_objects as go
import plotly.io
from plotly.offline import get_plotlyjs

from stemcore.checks.records import Check

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 1000px; margin: 2em auto; padding: 0 1em }
h1 { overflow-wrap: anywhere; font-size: 24px }
details { border-top: 1px solid #ddd; padding: .5em 0 } summary { font-size: 18px; font-weight: 600; cursor: pointer }
table { border-collapse: collapse; font-size: 14px; margin-bottom: 1.5em }
th, td { padding: 3px 12px 3px 0; text-align: left; border-bottom: 1px solid #eee }
pre { background: #f5f5f5; padding: 1em; white-space: pre-wrap }
.finding { font-size: 20px; border-left: 4px solid #D55E00; padding-left: 1em }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(470px, 100%), 1fr)); gap: 1em }
.warning { background: #fff4d6; padding: .6em 1em }
"""
# A figure that was drawn while it was hidden has no width yet. Printing shows everything.
_SCRIPT = """
const resize = figure => Plotly.Plots.resize(figure);
addEventListener("toggle", event => event.target.querySelectorAll(".js-plotly-plot").forEach(resize), true);
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach(part => part.open = true));
"""
_AXIS = {"gridcolor": "#eee", "linecolor": "#bbb", "ticks": "outside", "tickcolor": "#bbb"}
_TEMPLATE = {
    "layout": {"font": {"family": "system-ui, sans-serif"}, "plot_bgcolor": "white", "xaxis": _AXIS, "yaxis": _AXIS}
}


def tag(name: str, content: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{escape(content)}</{name}>"


def checks_html(checks: Iterable[Check]) -> list[str]:
    """Show the errors and warnings, and fold the notes under them."""
    warnings = []
    notes = []
    for check in checks:
        if check.severity == "note":
            notes.append(tag("p", check.text))
        else:
            warnings.append(tag("p", check.text, "warning"))
    return [*warnings, *folded("Notes", notes)]


def folded(title: str, parts: list[str]) -> list[str]:
    """Put the parts, if there are any, in a section that is closed until its title is clicked."""
    if not parts:
        return []
    return [f"<details>{tag('summary', title)}", *parts, "</details>"]


def table_html(table: pd.DataFrame) -> str:
    return str(table.to_html(index=False, border=0, escape=True))


def figure_html(figure: go.Figure) -> str:
    plain = figure.to_dict()
    plain["layout"]["template"] = _TEMPLATE
    config = {"displaylogo": False, "toImageButtonOptions": {"format": "svg"}}
    return str(plotly.io.to_html(plain, config, include_plotlyjs=False, full_html=False, validate=False))


def page_html(title: str, body: list[str]) -> str:
    head = f'<meta charset="utf-8">{tag("title", title)}<style>{_STYLE}</style><script>{get_plotlyjs()}</script>'
    content = "\n".join([tag("h1", title), *body, f"<script>{_SCRIPT}</script>"])
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{content}\n</body></html>\n'
