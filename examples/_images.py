"""Reading a hologram, and finding the centre of its fringes. Images are indexed [x, y]."""

from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage, signal

# A smaller image holds too few fringes to fit.
LEAST_PIXELS = 16


def read_image(path):
    """The first frame of a TIFF, PNG or JPEG, with its colours averaged."""
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    content = np.frombuffer(Path(path).read_bytes(), np.uint8)
    image = cv2.imdecode(content, cv2.IMREAD_UNCHANGED) if content.size else None
    if image is None:
        raise ValueError(f"{path} is not a TIFF, PNG or JPEG image, or it is damaged.")
    grey = image[..., :3].mean(-1) if image.ndim == 3 else image.astype(float)
    if min(grey.shape) < LEAST_PIXELS:
        raise ValueError(f"{path} has only {grey.shape[1]} × {grey.shape[0]} pixels.")
    return grey.T


def read_hologram(path, background, pixel_size):
    """The pixels' x and y, and the image, over its background if there is one."""
    if Path(path).suffix.lower() == ".npz":
        try:
            with np.load(path) as file:
                x, y = file["x"], file["y"]
                image = file["intensity"].reshape(len(x), len(y))
        except (EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} must hold x, y and intensity[x, y]: {error}") from None
    else:
        image = read_image(path)
        if pixel_size is None:
            raise ValueError(f"{path} is an image, so --pixel-size is needed.")
        x, y = (pixel_size * np.arange(count) for count in image.shape)
    if background is not None:
        empty = read_image(background)
        if empty.shape != image.shape:
            raise ValueError(
                f"The background has {empty.shape} pixels, and the hologram {image.shape}."
            )
        if np.mean(empty > 0) < 0.9:
            raise ValueError(f"The background {background} is black in over a tenth of its pixels.")
        lit = empty > 0  # a dead pixel takes the mean of the others
        image = np.where(
            lit, image / np.where(lit, empty, 1), image[lit].mean() / empty[lit].mean()
        )
    if not np.isfinite(image).all():
        raise ValueError(f"{path} holds NaN or infinity.")
    if np.ptp(image) == 0 or image.mean() <= 0:
        raise ValueError(f"{path} is blank: it shows no fringes.")
    return x, y, image


def centre_of_fringes(x, y, image, widest):
    """Fringes are symmetric about the sphere, so their convolution with themselves peaks there.

    Structure wider than `widest`, such as uneven light, is left out.
    """
    fringes = image - ndimage.gaussian_filter(image, widest / abs(x[1] - x[0]))
    overlap = signal.fftconvolve(fringes, fringes)
    peak = np.unravel_index(overlap.argmax(), overlap.shape)
    return [
        np.interp(at / 2, np.arange(len(axis)), axis) for at, axis in zip(peak, (x, y), strict=True)
    ]
