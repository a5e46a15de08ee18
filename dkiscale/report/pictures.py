"""Arrays as PNG pictures that a page can hold."""

import base64
import io
from functools import cache

import numpy as np
from PIL import Image

from dkiscale.base.types import Array

# Colours at even steps from the low end of a scale to the high.
Ramp = tuple[str, ...]
GREY: Ramp = ("#000000", "#ffffff")
HEAT: Ramp = ("#1c1c28", "#6a1f78", "#d04a45", "#fba01e", "#fcfcb0")
SIGNED: Ramp = ("#1a4f9c", "#7fb2d8", "#f7f7f7", "#ee9a78", "#a51c2c")
SHELLS: Ramp = ("#4a4a4a", "#1f6fc4", "#17a37c", "#e39a12", "#c9304f")
MISSING = "#ff2bd6"

_LEVELS = 254  # A palette's last two entries are for missing values and the background.


def ramp_colours(ramp: Ramp, places: Array) -> Array:
    """(..., 3) bytes at places from 0 to 1."""
    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in ramp])
    steps = np.linspace(0, 1, len(ramp))
    channels = [np.interp(places, steps, channel) for channel in anchors.T]
    return np.stack(channels, axis=-1).round().astype(np.uint8)


@cache
def _palette(ramp: Ramp) -> bytes:
    return ramp_colours(ramp, np.linspace(0, 1, _LEVELS)).tobytes()


def _address(picture: Image.Image) -> str:
    file = io.BytesIO()
    picture.save(file, "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def scalar_picture(
    values: Array, inside: Array, low: float, high: float, ramp: Ramp, outside: str = "#000000"
) -> str:
    """A data address for (row, column) values. Those missing `inside` get a colour of their own."""
    places = (np.clip(values.astype(float), low, high) - low) / (high - low)
    levels = np.where(np.isnan(places), _LEVELS, np.round(places * (_LEVELS - 1)))
    picture = Image.fromarray(np.where(inside, levels, _LEVELS + 1).astype(np.uint8))
    picture.putpalette(_palette(ramp) + bytes.fromhex(MISSING[1:] + outside[1:]))
    return _address(picture)


def colour_picture(colours: Array) -> str:
    """A data address for (row, column, 3) colours from 0 to 1."""
    return _address(Image.fromarray((255 * np.clip(colours, 0, 1)).round().astype(np.uint8)))
