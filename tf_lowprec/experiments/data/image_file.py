"""Reads one image file as 8-bit RGB."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from tf_lowprec.experiments.data.archive import as_images
from tf_lowprec.experiments.errors import UserError


def read_image(path: Path) -> np.ndarray:
    """The pixels, upright and without their transparency."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            # Pillow would clip grey levels wider than 8 bits, not scale them.
            if _has_16_bits(image, stored.format):
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            elif image.mode in ("I", "F"):
                image = Image.fromarray(as_images(np.asarray(image)[None], str(path))[0, ..., 0])
            if not image.has_transparency_data:
                return np.asarray(image.convert("RGB"))
            pixels = np.asarray(image.convert("RGBA"))
    except (OSError, SyntaxError, ValueError):
        raise UserError(f"{path} is truncated, damaged or not an image") from None
    varies = np.ptp(pixels, axis=(0, 1)) > 0
    if varies[3] and not varies[:3].any():
        raise UserError(f"{path} is drawn in its transparency alone: save it on a background")
    return pixels[..., :3]


def _has_16_bits(image: Image.Image, file_format: str | None) -> bool:
    if image.mode != "I":
        return image.mode.startswith("I;16")
    levels = np.asarray(image)
    return file_format == "PPM" or bool(levels.min() >= 0 and 255 < levels.max() < 2**16)
