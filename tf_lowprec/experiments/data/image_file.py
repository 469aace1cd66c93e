"""Reads one image file as 8-bit RGB."""

import contextlib
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from tf_lowprec.experiments.data.archive import as_images
from tf_lowprec.experiments.errors import UserError

_UPRIGHT = {  # What undoes each EXIF orientation.
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def read_image(path: Path) -> np.ndarray:
    """The pixels, upright and without their transparency."""
    if not path.exists():
        raise UserError(f"{path} is missing, or is a broken link")
    try:
        # Decoding a PNG does not compare its checksums, and `verify` raises SyntaxError for those.
        # A missing end gives OSError, and is left to the decoder, as all pixels may be there.
        with contextlib.suppress(OSError), path.open("rb") as file, Image.open(file) as stored:
            stored.verify()
        # Given a path, Pillow maps a raw TIFF into memory with the sides of the upright image.
        with path.open("rb") as file, Image.open(file) as stored:
            image = _upright(stored)
            # Pillow would clip grey levels wider than 8 bits, not scale them.
            if _has_16_bits(image, stored.format):
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            elif image.mode in ("I", "F"):
                image = Image.fromarray(as_images(np.asarray(image)[None], str(path))[0, ..., 0])
            if not image.has_transparency_data:
                return np.asarray(image.convert("RGB"))
            pixels = np.asarray(image.convert("RGBA"))
    except UserError:
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning, MemoryError):
        raise UserError(f"{path} has more pixels than Pillow reads: scale it down") from None
    except Exception:  # Pillow's decoders raise errors of every kind.
        raise UserError(f"{path} is truncated, damaged or not an image") from None
    varies = np.ptp(pixels, axis=(0, 1)) > 0
    if varies[3] and not varies[:3].any():
        raise UserError(f"{path} is drawn in its transparency alone: save it on a background")
    return pixels[..., :3]


def _upright(image: Image.Image) -> Image.Image:
    """`ImageOps.exif_transpose` also rewrites the other tags, and fails on a mistyped one."""
    image.load()  # Turns a TIFF, and drops its tag.
    turn = _UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    return image if turn is None else image.transpose(turn)


def _has_16_bits(image: Image.Image, file_format: str | None) -> bool:
    if image.mode != "I":
        return image.mode.startswith("I;16")
    levels = np.asarray(image)
    return file_format == "PPM" or bool(levels.min() >= 0 and 255 < levels.max() < 2**16)
