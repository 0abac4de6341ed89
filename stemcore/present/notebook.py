"""How results show themselves in a notebook: plain HTML, which needs no script and survives being shared."""

import base64
import contextlib

from stemcore.infer.result import Result
from stemcore.maps.crystal import CrystalMaps
from stemcore.present.finding import is_quotable
from stemcore.present.html import table_html, tag
from stemcore.present.maps.pictures import leading_view, map_sheet
from stemcore.present.maps.printed import printed
from stemcore.present.tables import comparison_table
from stemcore.runtime.errors import InputError


def _said(finding: str, warnings: list[str]) -> str:
    return f"<p>{tag('b', finding)}</p>" + "".join(tag("p", f"Warning: {warning}") for warning in warnings)


def fit_html(result: Result, finding: str, warnings: list[str]) -> str:
    return _said(finding, warnings) + (table_html(comparison_table(result)) if is_quotable(result) else "")


def maps_html(maps: CrystalMaps, finding: str, warnings: list[str]) -> str:
    with contextlib.suppress(InputError):
        sheet = map_sheet(maps, leading_view(maps))
        picture = base64.b64encode(printed(sheet, "png")).decode()
        return _said(finding, warnings) + f'<img width="620" alt="The map" src="data:image/png;base64,{picture}">'
    return _said(finding, warnings)
