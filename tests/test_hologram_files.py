"""The hologram example reads an image as a viewer shows it, or names what is wrong with it."""

import runpy
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageOps

from support import assert_close

read_hologram = runpy.run_path(Path(__file__).parents[1] / "examples/_images.py")["read_hologram"]
X, Y = 0.1 * np.arange(40), 0.1 * np.arange(24)
ROWS = np.round(100 + 20 * X + 60 * np.sin(X * Y[:, None])).astype(np.uint8)  # [y, x]
DEEP = 13 * ROWS.astype(np.uint16)
RAMP = np.arange(256, dtype=np.uint16)


def tiff(samples, **options):
    return lambda file: tifffile.imwrite(file, samples, **options)


def npz(intensity, x=X, y=Y):
    return lambda file: np.savez(file, x=x, y=y, intensity=intensity)


def paletted(file):
    picture = Image.fromarray(255 - ROWS)
    picture.putpalette(np.outer(255 - RAMP, [0, 1, 0]).astype(np.uint8).tobytes())
    picture.save(file, "PNG")


READABLE = {
    "planar": tiff(np.stack([DEEP] * 3), photometric="rgb", planarconfig="separate"),
    "white is zero": tiff(65535 - DEEP, photometric="miniswhite"),
    "compressed and big-endian": tiff(DEEP, compression="lzw", byteorder=">"),
    "frames": tiff(np.stack([DEEP, 0 * DEEP] * 3), photometric="minisblack"),
    "grey palette": tiff(255 - ROWS, colormap=np.stack([257 * (255 - RAMP)] * 3)),
    "turned": tiff(np.rot90(DEEP), extratags=[(ExifTags.Base.Orientation, "H", 1, 6)]),
    "colour PNG of 16 bits": lambda file: file.write(imagecodecs.png_encode(np.dstack([DEEP] * 3))),
    "PNG with alpha": lambda file: Image.fromarray(np.dstack([ROWS, ROWS[::-1]])).save(file, "PNG"),
    "green palette": paletted,
    "integers": npz(ROWS.T),
    "stored [y, x]": npz(ROWS),
    "meshgrid": npz(ROWS, *np.meshgrid(X, Y)),
}
UNREADABLE = {
    "false-colour": tiff(ROWS, colormap=257 * np.stack([RAMP, 255 - RAMP, 0 * RAMP])),
    "SEPARATED": tiff(np.dstack([ROWS] * 4), photometric="separated"),
    "blank": tiff(0 * ROWS + 7),
    "damaged": lambda file: file.write(b"II*\0\xff\xff"),
    "real numbers": npz(1j * ROWS),
    "evenly spaced": npz(ROWS, X**2),
    "but an intensity of": npz(ROWS.reshape(48, 20)),
    "must hold x, y": lambda file: np.savez(file, ROWS),
}


def written(folder, write, name="hologram"):
    with open(folder / name, "wb") as file:
        write(file)
    return folder / name


@pytest.mark.parametrize("write", READABLE.values(), ids=READABLE)
def test_each_way_to_save_it_gives_the_same_image(write, tmp_path):
    x, y, image = read_hologram(written(tmp_path, write), [], 0.1)
    assert image.dtype == float
    assert_close(np.append(x, y), np.append(X, Y))
    assert_close(image / image.mean(), ROWS.T / ROWS.mean())


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_jpeg_is_turned_as_pillow_shows_it(orientation, tmp_path):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    Image.fromarray(ROWS).save(path := tmp_path / "hologram.jpg", exif=exif)
    with Image.open(path) as picture:
        shown = np.asarray(ImageOps.exif_transpose(picture))
    np.testing.assert_array_equal(read_hologram(path, [], 0.1)[2], shown.T)


def test_backgrounds_of_any_exposure_are_averaged(tmp_path):
    ripple = np.resize([-10, 10], ROWS.shape)
    backgrounds = [
        written(tmp_path, tiff((level * (100 + sign * ripple)).astype(np.uint16)), str(level))
        for level, sign in ((1, 1), (9, -1))
    ]
    assert_close(read_hologram(written(tmp_path, tiff(ROWS)), backgrounds, 0.1)[2], ROWS.T)


@pytest.mark.parametrize("cause", UNREADABLE)
def test_a_refusal_names_its_cause(cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read_hologram(written(tmp_path, UNREADABLE[cause]), [], 0.1)
