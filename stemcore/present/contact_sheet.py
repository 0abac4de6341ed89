"""A batch at a glance: each frame's leading map, under its name."""

import io
import math

from PIL import Image as Picture
from PIL import ImageDraw, ImageFont
from PIL.PngImagePlugin import PngInfo

from stemcore.maps.crystal import CrystalMaps
from stemcore.present.maps.pictures import leading_view, map_sheet
from stemcore.present.maps.printed import printed

MARK = b"stemcore contact sheet"  # in the file, so that it is known as ours
_TILE, _CAPTION = (360, 440), 22  # px
_DOTS_AN_INCH = 100
_LONGEST_NAME = 44


def thumbnail(maps: CrystalMaps) -> bytes:
    return printed(map_sheet(maps, leading_view(maps)), "png", _DOTS_AN_INCH)


def contact_sheet(frames: list[tuple[str, bytes | str]]) -> bytes:
    """Each name with its thumbnail, or with a word on why it has none."""
    across, font = math.ceil(math.sqrt(len(frames) * 1.3)), ImageFont.load_default(14)
    width, height = _TILE[0], _TILE[1] + _CAPTION
    sheet = Picture.new("RGB", (across * width, math.ceil(len(frames) / across) * height), "white")
    pen = ImageDraw.Draw(sheet)
    for place, (name, content) in enumerate(frames):
        left, top = place % across * width, place // across * height
        pen.text((left + width / 2, top + _CAPTION / 2), name[-_LONGEST_NAME:], "black", font, "mm")
        if isinstance(content, str):
            pen.text((left + width / 2, top + height / 2), content, "grey", font, "mm")
            continue
        with Picture.open(io.BytesIO(content)) as picture:
            picture.thumbnail(_TILE)
            sheet.paste(picture, (left + (width - picture.width) // 2, top + _CAPTION))
    (about := PngInfo()).add_text("Software", MARK.decode())
    sheet.save(buffer := io.BytesIO(), "png", pnginfo=about)
    return buffer.getvalue()
