"""How results show themselves in a notebook: plain HTML, which needs no script and survives being shared."""

import base64
from collections.abc import Iterable

from stemcore.checks.maps import map_checks
from stemcore.checks.records import Check, warning_texts
from stemcore.checks.verdict import result_checks
from stemcore.infer.result import Result
from stemcore.maps.crystal import CrystalMaps
from stemcore.present.finding import finding, is_quotable
from stemcore.present.html import table_html, tag
from stemcore.present.maps.finding import map_finding
from stemcore.present.maps.pictures import leading_view, map_sheet
from stemcore.present.maps.printed import printed
from stemcore.present.tables import comparison_table
from stemcore.runtime.errors import InputError


def _opening(headline: str, checks: Iterable[Check]) -> str:
    warnings = "".join(tag("p", f"Warning: {text}") for text in warning_texts(checks))
    return f"<p>{tag('b', headline)}</p>{warnings}"


def fit_html(result: Result) -> str:
    opening = _opening(finding(result), result_checks(result))
    if not is_quotable(result):
        return opening
    return opening + table_html(comparison_table(result))


def maps_html(maps: CrystalMaps) -> str:
    opening = _opening(map_finding(maps), map_checks(maps))
    try:
        sheet = map_sheet(maps, leading_view(maps))
    except InputError:
        return opening
    picture = base64.b64encode(printed(sheet, "png")).decode()
    return f'{opening}<img width="620" alt="The map" src="data:image/png;base64,{picture}">'
