import os
import struct

import numpy as np
import pytest
from PIL import Image

from tf_lowprec.experiments.data.image_file import read_image
from tf_lowprec.experiments.data.sources import load_source, streaming_errors
from tf_lowprec.experiments.errors import UserError


def write(path, value, shape=(6, 6, 3), dtype=np.uint8):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.full(shape, value, dtype)).save(path)


def examples(split, seed=None):
    """The (grey level, label) of every example."""
    with streaming_errors():
        return [(int(np.mean(x)), int(y[0])) for x, y in split.read(1, seed)]


@pytest.fixture
def pets(tmp_path):
    for number in range(20):
        write(tmp_path / "pets" / "cat" / f"{number:02}.png", number)
        write(tmp_path / "pets" / "dog" / f"{number:02}.PNG", 100 + number)
    for litter in ("cat/._00.png", "cat/Thumbs.db", ".DS_Store", "notes.txt"):
        (tmp_path / "pets" / litter).write_text("not an image")
    return tmp_path / "pets"


def test_every_tenth_image_of_a_class_is_held_out(pets):
    data = load_source(str(pets), None)
    assert (data.shape, data.num_classes) == ((6, 6, 3), 2)
    assert examples(data.test) == [(9, 0), (19, 0), (109, 1), (119, 1)]
    rest = [(100 * label + n, label) for label in (0, 1) for n in range(20) if n % 10 != 9]
    shuffled = examples(data.train, seed=1)
    assert sorted(shuffled) == rest != shuffled


def test_a_class_missing_from_the_test_folder_does_not_shift_the_labels(tmp_path):
    write(tmp_path / "train" / "ant" / "0.png", 1)
    write(tmp_path / "train" / "bee" / "0.png", 2)
    write(tmp_path / "test" / "bee" / "0.png", 3)
    assert examples(load_source(".", tmp_path).test) == [(3, 1)]
    write(tmp_path / "test" / "cow" / "0.png", 4)
    with pytest.raises(UserError, match="'cow' has test images but no training images"):
        load_source(".", tmp_path)


def test_grey_alpha_and_16_bit_images_become_rgb(pets):
    write(pets / "cat" / "09.png", 50, (6, 6))
    write(pets / "cat" / "19.png", 60, (6, 6, 4))
    write(pets / "dog" / "09.PNG", 70 * 257, (6, 6), np.uint16)
    assert examples(load_source(str(pets), None).test)[:3] == [(50, 0), (60, 0), (70, 1)]


@pytest.mark.parametrize(
    ("training", "held_out"),
    [("training", "testing"), ("Train", "VAL"), ("seg_train", "seg_test"), ("TrainSet", "TestSet")],
)
def test_split_folders_are_not_taken_for_classes(tmp_path, training, held_out):
    for level, name in enumerate(("ant", "bee", "cow")):
        write(tmp_path / training / name / "0.png", level)
        write(tmp_path / held_out / name / "0.png", 10 + level)
    data = load_source(".", tmp_path)
    assert examples(data.train) == [(0, 0), (1, 1), (2, 2)]
    assert examples(data.test) == [(10, 0), (11, 1), (12, 2)]


@pytest.mark.parametrize(
    "names", [("bus", "train"), ("bullet_train", "test_tube"), ("bus/raw", "toy_train/raw")]
)
def test_classes_are_not_taken_for_split_folders(tmp_path, names):
    for label, name in enumerate(names):
        for number in range(10):
            write(tmp_path / name / f"{number}.png", 100 * label + number)
    assert examples(load_source(".", tmp_path).test) == [(9, 0), (109, 1)]


def test_files_that_are_not_used_are_reported(pets, capsys):
    (pets / "notes.txt").unlink()
    load_source(str(pets), None)
    assert not capsys.readouterr().out
    (pets / "cat" / "20.heic").write_bytes(b"")
    write(pets / "stray.png", 0)
    load_source(str(pets), None)
    assert capsys.readouterr().out.startswith(f"Files not used in {pets}: 2, such as cat")


RAMP = np.arange(0, 240, 10, dtype=np.uint8).reshape(4, 6)


@pytest.mark.parametrize(
    ("suffix", "image"),
    [
        ("bmp", Image.fromarray(RAMP)),
        ("gif", Image.fromarray(RAMP)),
        ("png", Image.fromarray(RAMP).convert("P")),
        ("png", Image.fromarray(RAMP).convert("LA")),
        ("pgm", Image.fromarray(RAMP.astype(np.uint16) * 257)),
        ("tif", Image.fromarray(RAMP.astype(np.uint16) * 257)),
        ("tif", Image.fromarray((RAMP.astype(np.uint16) * 256).astype(">u2"))),
        ("tif", Image.fromarray(RAMP.astype(np.int32))),
        ("tif", Image.fromarray(RAMP.astype(np.int32) * 257)),
        ("tif", Image.fromarray(RAMP.astype(np.float32))),
        ("tif", Image.fromarray(RAMP / np.float32(255))),
        ("tif", Image.fromarray(RAMP).convert("CMYK")),
    ],
)
def test_every_pixel_type_gives_the_same_image(tmp_path, suffix, image):
    image.save(tmp_path / f"ramp.{suffix}")
    np.testing.assert_array_equal(read_image(tmp_path / f"ramp.{suffix}"), np.dstack([RAMP] * 3))


@pytest.mark.parametrize(
    ("name", "pixels", "message"),
    [
        ("ink.png", np.dstack([0 * RAMP] * 3 + [RAMP]), "drawn in its transparency alone"),
        ("depth.tif", RAMP * np.float32(10), "runs from 0 to 2300"),
        ("holes.tif", RAMP * np.float32("nan"), "runs from nan to nan"),
    ],
)
def test_pixels_that_would_be_misread_are_refused(tmp_path, name, pixels, message):
    Image.fromarray(pixels).save(tmp_path / name)
    with pytest.raises(UserError, match=f"{name} .*{message}"):
        read_image(tmp_path / name)


# How a camera stores the upright `x` under each EXIF orientation.
STORED = {
    1: lambda x: x,
    2: np.fliplr,
    3: lambda x: np.rot90(x, 2),
    4: np.flipud,
    5: lambda x: x.swapaxes(0, 1),
    6: np.rot90,
    7: lambda x: np.rot90(x, 2).swapaxes(0, 1),
    8: lambda x: np.rot90(x, -1),
}


@pytest.mark.parametrize("orientation", STORED)
@pytest.mark.parametrize(
    ("suffix", "pixels", "options"),
    [
        ("tif", RAMP, {}),
        ("tif", RAMP, {"compression": "tiff_lzw"}),
        ("tif", RAMP.astype(np.uint16) * 257, {}),
        ("tif", np.dstack([RAMP] * 3), {}),
        ("png", RAMP, {}),
        ("webp", np.dstack([RAMP] * 3), {"lossless": True}),
    ],
)
def test_images_come_upright(tmp_path, orientation, suffix, pixels, options):
    exif, path = Image.Exif(), tmp_path / f"ramp.{suffix}"
    exif[0x0112] = orientation
    Image.fromarray(STORED[orientation](pixels).copy()).save(path, exif=exif, **options)
    np.testing.assert_array_equal(read_image(path), np.dstack([RAMP] * 3))


def test_a_mistyped_tag_beside_the_orientation_does_no_harm(tmp_path):
    orientation = struct.pack("<HHIHxx", 0x0112, 3, 1, 6)
    resolution_as_text = struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
    exif = b"Exif\0\0II*\0\x08\0\0\0\x02\0" + orientation + resolution_as_text + bytes(4)
    Image.fromarray(np.rot90(RAMP).copy()).save(tmp_path / "ramp.jpg", exif=exif, quality=100)
    np.testing.assert_allclose(read_image(tmp_path / "ramp.jpg")[..., 0] * 1.0, RAMP, atol=2)


def test_an_image_past_pillows_limit_is_refused_by_name(tmp_path, monkeypatch):
    write(tmp_path / "poster.png", 0)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    with pytest.raises(UserError, match=r"poster\.png has more pixels"):
        read_image(tmp_path / "poster.png")


def test_mixed_sizes_need_data_size(pets):
    write(pets / "cat" / "09.png", 9, (20, 12, 3))
    with pytest.raises(UserError, match=r"09\.png has the shape \(20, 12, 3\).*set data\.size"):
        examples(load_source(str(pets), None).test)
    assert examples(load_source(str(pets), None, size=4).test)[0] == (9, 0)


@pytest.mark.slow
def test_a_truncated_image_stops_the_run_until_it_is_repaired(
    pets, refused, command, train_arguments
):
    image = pets / "dog" / "03.PNG"
    whole = image.read_bytes()
    image.write_bytes(whole[:45])
    arguments = train_arguments("data.source=pets", "train.batch_size=4", "arms=fp32")
    assert f"{image} is truncated" in refused(*arguments)
    image.write_bytes(whole)
    assert command(*arguments)[0] == 0


def test_a_png_with_a_wrong_checksum_is_refused(tmp_path):
    Image.fromarray(RAMP).save(path := tmp_path / "ramp.png")
    raw = bytearray(path.read_bytes())
    raw[raw.index(b"IEND") - 5] ^= 1  # The last byte of the pixels' checksum.
    path.write_bytes(raw)
    with pytest.raises(UserError, match=r"ramp\.png is truncated, damaged"):
        read_image(path)


def test_a_png_that_lacks_only_its_end_marker_is_read(tmp_path):
    Image.fromarray(RAMP).save(path := tmp_path / "ramp.png")
    whole = read_image(path)
    path.write_bytes(path.read_bytes()[:-12])
    np.testing.assert_array_equal(read_image(path), whole)


def test_pipes_and_links_inside_a_class_are_reported_and_not_read(pets, tmp_path, capsys):
    (pets / "notes.txt").unlink()
    (pets / "dog").rename(tmp_path / "dog")
    (pets / "dog").symlink_to(tmp_path / "dog")
    (pets / "dog" / "more").symlink_to(pets / "cat")
    os.mkfifo(pets / "cat" / os.fsdecode(b"a\nb.png"))
    (pets / "cat" / "folder.png").mkdir()
    data = load_source(str(pets), None)
    assert capsys.readouterr().out == f"Files not used in {pets}: 2, such as cat/a b.png\n"
    assert examples(data.test) == [(9, 0), (19, 0), (109, 1), (119, 1)]


@pytest.mark.parametrize("target", [".", "cat"])
def test_a_link_that_gives_images_two_classes_is_refused(pets, target):
    (pets / "latest").symlink_to(pets / target)
    with pytest.raises(UserError, match="latest also holds the images of .*cat"):
        load_source(str(pets), None)
