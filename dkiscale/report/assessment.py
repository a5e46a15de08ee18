"""What a cohort's record keeps of a scan's quality, so that the cohort's page reads no image."""

import base64
import io
from typing import Any

import numpy as np

from dkiscale.io.store.stored import StoredScan
from dkiscale.report.quality import quality_measures
from dkiscale.report.scales import scale_for
from dkiscale.report.verdict import judge_store
from dkiscale.report.views import Slicer

_SHOWN = ("mk", "msk", "fa", "md")
# Two views this high make a JPEG of about a kilobyte.
_PIXELS, _JPEG_QUALITY = 52, 55


def thumbnail(scan: StoredScan) -> str:
    """The middle of one map in two planes, as a JPEG in base 64; empty if there is no such map."""
    from PIL import Image, ImageOps

    name = next(filter(scan.is_scalar_image, _SHOWN), None)
    if name is None:
        return ""
    slicer, scale = Slicer(scan.grid, scan.tissue), scale_for(name, np.zeros(0))
    main, image = slicer.main_plane(), scan.read(name)
    planes = [main, "sagittal"] if main == "axial" and slicer.depth(main) > 4 else [main]
    sheet = Image.new("L", (_PIXELS * len(planes), _PIXELS))
    for place, plane in enumerate(planes):
        (view,) = slicer.spread(plane, 1)
        values = np.where(view.cut(scan.tissue), view.cut(image), 0)
        levels = np.nan_to_num(np.clip(values, 0, scale.high / scale.factor))
        cut = Image.fromarray((levels * (255 * scale.factor / scale.high)).astype(np.uint8))
        width, height = (round(_PIXELS * mm / max(view.millimetres)) for mm in view.millimetres)
        cut = cut.resize((max(width, 1), max(height, 1)), Image.Resampling.BOX)
        sheet.paste(ImageOps.pad(cut, (_PIXELS, _PIXELS)), (place * _PIXELS, 0))
    file = io.BytesIO()
    sheet.save(file, "JPEG", quality=_JPEG_QUALITY, optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def assessed(scan: StoredScan, inherited: dict[str, float] | None = None) -> dict[str, Any]:
    """The fields of its record. A resampled scan has `inherited` the measures of its fit."""
    measures = quality_measures(scan) if inherited is None else inherited
    verdict = judge_store(scan, measures).encoded()
    return {"summary": measures, "verdict": verdict, "thumbnail": thumbnail(scan)}
