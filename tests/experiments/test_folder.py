import numpy as np
import pytest
from PIL import Image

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


def test_mixed_sizes_need_data_size(pets):
    write(pets / "cat" / "09.png", 9, (20, 12, 3))
    with pytest.raises(UserError, match=r"09\.png has the shape \(20, 12, 3\).*set data\.size"):
        examples(load_source(str(pets), None).test)
    assert examples(load_source(str(pets), None, size=4).test)[0] == (9, 0)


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
