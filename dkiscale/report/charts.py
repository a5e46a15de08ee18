"""Small charts as inline SVG. Importing matplotlib would take longer than making a whole page."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from dkiscale.base.types import Array

_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 14, 10, 34
# The corners of the marks that tell groups apart without colour. The first is a plain dot.
_SHAPES = (
    (),
    ((-0.9, -0.9), (0.9, -0.9), (0.9, 0.9), (-0.9, 0.9)),
    ((0, -1.4), (1.3, 0.9), (-1.3, 0.9)),
    ((0, -1.4), (1.1, 0), (0, 1.4), (-1.1, 0)),
    ((0, 1.4), (1.3, -0.9), (-1.3, -0.9)),
    ((-1.4, 0), (0.9, 1.3), (0.9, -1.3)),
    ((1.4, 0), (-0.9, 1.3), (-0.9, -1.3)),
)


def _ticks(low: float, high: float, most: int, whole: bool) -> Array:
    rough = max((high - low) / most, 1 if whole else 0)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * n for n in (1, 2, 5, 10) if power * n >= rough * (1 - 1e-9))
    return step * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)


def span_of(values: Array) -> tuple[float, float]:
    """An axis's limits, which take in zero and every finite value with a little to spare."""
    finite = values[np.isfinite(values)]
    low, high = 1.08 * float(finite.min(initial=0)), 1.08 * float(finite.max(initial=0))
    return low, high if high > low else 1.0


def dot(x: float, y: float, colour: str, hint: str, radius: float = 3, group: int = 0) -> Markup:
    # A page has hundreds, and Markup.format is slow.
    tag, shape = "circle", f'cx="{x:.1f}" cy="{y:.1f}" r="{radius}"'
    if corners := _SHAPES[group % len(_SHAPES)]:
        points = " ".join(f"{x + radius * a:.1f},{y + radius * b:.1f}" for a, b in corners)
        tag, shape = "polygon", f'points="{points}"'
    return Markup(f'<{tag} {shape} fill="{escape(colour)}"><title>{escape(hint)}</title></{tag}>')


def swatch(colour: str, group: int) -> Markup:
    """A group's dot, for a key."""
    corners = _SHAPES[group % len(_SHAPES)]
    outline = ", ".join(f"{50 + 35 * a:.0f}% {50 + 35 * b:.0f}%" for a, b in corners)
    cut = f"; border-radius: 0; clip-path: polygon({outline})" * bool(corners)
    return Markup('<span class="swatch" style="background: {}{}"></span>').format(colour, cut)


def text(x: float, y: float, words: str, anchor: str = "middle") -> Markup:
    return Markup(f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>')


def svg(size: tuple[int, int], label: str, parts: Sequence[Markup]) -> Markup:
    frame = Markup('<svg viewBox="0 0 {} {}" role="img" aria-label="{}">{}</svg>')
    return frame.format(*size, label, Markup("").join(parts))


class Chart:
    """A pair of axes to draw on. An axis with no label has no ticks.

    Axes named in `counted` ("x", "y" or both) have ticks at whole numbers only. With `names`,
    the x axis has those at 0, 1, 2 and so on.
    """

    def __init__(
        self,
        x: tuple[float, float],
        y: tuple[float, float],
        labels: tuple[str, str],
        size: tuple[int, int] = (340, 200),
        counted: str = "",
        names: Sequence[str] = (),
    ) -> None:
        self._names = names
        self._x, self._y, self._labels, self._size, self._counted = x, y, labels, size, counted
        self._across = (_LEFT if labels[1] else _RIGHT, size[0] - _RIGHT)
        self._up = (size[1] - _BOTTOM, _TOP)
        self._marks: list[Markup] = []

    def _place(self, x: Array | float, y: Array | float) -> tuple[Any, Any]:
        return np.interp(x, self._x, self._across), np.interp(y, self._y, self._up)

    def dots(
        self,
        x: Array,
        y: Array,
        colours: Sequence[str],
        hints: Sequence[str],
        groups: Array | int = 0,
    ) -> "Chart":
        """Each of the `groups` has a shape of its own."""
        radius = 3 if len(x) < 150 else 1.8
        marks = zip(*self._place(x, y), colours, hints, np.full(len(x), groups), strict=True)
        for *place, colour, hint, group in marks:
            if np.isfinite(place).all():
                self._marks.append(dot(place[0], place[1], colour, hint, radius, group))
        return self

    def bars(self, edges: Array, heights: Array) -> "Chart":
        corners = self._place(
            np.repeat(edges, 2), np.concatenate([[0], np.repeat(heights, 2), [0]])
        )
        outline = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(*corners, strict=True))
        self._marks.append(Markup('<polygon class="bars" points="{}"/>').format(outline))
        return self

    def picture(self, address: str) -> "Chart":
        """Fill the axes with a picture."""
        (left, right), (bottom, top) = self._across, self._up
        shape = Markup(
            '<image x="{}" y="{}" width="{}" height="{}" preserveAspectRatio="none" href="{}"/>'
        )
        self._marks.append(shape.format(left, top, right - left, bottom - top, address))
        return self

    def marks(self, places: Sequence[int]) -> "Chart":
        """Triangles that point down at these values of x."""
        shapes = "".join(f"M{self._place(x, 0)[0]:.1f} {_TOP - 1}l-3.5 -7h7z" for x in places)
        self._marks += [Markup('<path class="marks" d="{}"/>').format(shapes)] * bool(shapes)
        return self

    def _axes(self) -> list[Markup]:
        (left, right), (bottom, top) = self._across, self._up
        x_label, y_label = self._labels
        lines = f"M{left} {bottom}H{right}"
        words = [text((left + right) / 2, self._size[1] - 3, x_label)]
        ticks = _ticks(*self._x, (right - left) // 45, "x" in self._counted)
        for value, name in [*enumerate(self._names)] or [(v, f"{v + 0:g}") for v in ticks]:
            x = float(self._place(value, 0)[0])
            lines += f"M{x:.1f} {bottom}v4"
            words.append(text(x, bottom + 16, name))
        if y_label:
            turned = Markup('<g transform="rotate(-90)">{}</g>')
            words.append(turned.format(text(-(top + bottom) / 2, 12, y_label)))
            for value in _ticks(*self._y, 5, "y" in self._counted):
                y = float(self._place(0, value)[1])
                lines += f"M{left - 4} {y:.1f}H{right}"
                words.append(text(left - 6, y + 4, f"{value + 0:g}", "end"))
        return [Markup('<path class="rule" d="{}"/>').format(lines), *words]

    def __html__(self) -> Markup:
        label = " against ".join(filter(None, self._labels[::-1]))
        return svg(self._size, label, [*self._axes(), *self._marks])
