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
_TILE_WIDTH = 360  # px
_TILE_HEIGHT = 440
_CAPTION_HEIGHT = 22
_DOTS_AN_INCH = 100
_LONGEST_NAME = 44


def thumbnail(maps: CrystalMaps) -> bytes:
    return printed(map_sheet(maps, leading_view(maps)), "png", _DOTS_AN_INCH)


def contact_sheet(frames: list[tuple[str, bytes | str]]) -> bytes:
    """Draw a PNG of each frame's name over its thumbnail, or over a word on why it has none."""
    across = math.ceil(math.sqrt(len(frames) * 1.3))
    down = math.ceil(len(frames) / across)
    row_height = _CAPTION_HEIGHT + _TILE_HEIGHT
    sheet = Picture.new("RGB", (across * _TILE_WIDTH, down * row_height), "white")
    pen = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(14)
    for place, (name, content) in enumerate(frames):
        row, column = divmod(place, across)
        left = column * _TILE_WIDTH
        top = row * row_height
        middle = left + _TILE_WIDTH / 2
        pen.text((middle, top + _CAPTION_HEIGHT / 2), name[-_LONGEST_NAME:], "black", font, anchor="mm")
        if isinstance(content, str):
            pen.text((middle, top + row_height / 2), content, "grey", font, anchor="mm")
            continue
        with Picture.open(io.BytesIO(content)) as picture:
            picture.thumbnail((_TILE_WIDTH, _TILE_HEIGHT))
            sheet.paste(picture, (left + (_TILE_WIDTH - picture.width) // 2, top + _CAPTION_HEIGHT))
    metadata = PngInfo()
    metadata.add_text("Software", MARK.decode())
    buffer = io.BytesIO()
    sheet.save(buffer, "png", pnginfo=metadata)
    return buffer.getvalue()
