"""Finds the training and test images of each class in a folder."""

import os
import re
from pathlib import Path

from tf_lowprec.experiments.errors import UserError

SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
TRAINING = ("train", "training")
HELD_OUT = ("validation", "valid", "val", "test", "testing")
LITTER = ("__MACOSX", "Thumbs.db", "desktop.ini")
Listing = dict[str, list[Path]]


def listings(root: Path) -> tuple[Listing, Listing]:
    """The training and the test images. Without a test folder, every tenth of a class is one."""
    folders = _subfolders(root)
    training, held_out = _named(folders, TRAINING), _named(folders, HELD_OUT)
    if training and held_out:
        return _by_class(training), _by_class(held_out)
    if training and (training.name.lower() not in TRAINING or not _subfolders(training)):
        has_peers = any(_images(folder) for folder in folders if folder != training)
        training = None if has_peers else training  # Beside `bus` and `car`, `train` is a class.
    every = _by_class(training or root)
    kept = {name: [p for i, p in enumerate(paths) if i % 10 != 9] for name, paths in every.items()}
    return kept, {name: paths[9::10] for name, paths in every.items()}


def left_out(root: Path, *used: Listing) -> list[Path]:
    """The files under `root` that are in no listing, and the folders that were not looked into."""
    taken = {path for listing in used for paths in listing.values() for path in paths}
    entered = {path.parent for path in taken}
    entered |= {parent for folder in entered for parent in folder.parents}

    def unused(path: Path) -> list[Path]:
        if path in taken or not (path == root or _is_visible(path.name)):
            return []
        is_open = path.is_dir() and not path.is_symlink() and os.access(path, os.R_OK)
        if is_open or path in entered:
            return [found for entry in sorted(path.iterdir()) for found in unused(entry)]
        return [path]

    return unused(root)


def _named(folders: list[Path], names: tuple[str, ...]) -> Path | None:
    """The folder of a split: `train`, or else one like `seg_train` that holds class folders."""
    exact = [folder for name in names for folder in folders if folder.name.lower() == name]
    alike = [
        folder
        for name in names
        for folder in folders
        if name in re.findall("[a-z]+", re.sub("(?=[A-Z][a-z])", " ", folder.name).lower())
        and _subfolders(folder)
    ]
    return next(iter(exact + alike), None)


def _by_class(folder: Path) -> Listing:
    """The images of each subfolder. A folder of bare images is one class, which suits a GAN."""
    listing = {path.name: _images(path) for path in _subfolders(folder)}
    listing = {name: paths for name, paths in listing.items() if paths} or {"": _images(folder)}
    if not any(listing.values()):
        raise UserError(f"{folder} holds no images: expected {folder}/CLASS/IMAGE.jpg")
    _refuse_overlap([folder / name for name in listing])
    return listing


def _refuse_overlap(classes: list[Path]) -> None:
    """Raises if a link puts the images of one class into another as well."""
    owners = {path.resolve(): path for path in classes}
    for path in classes:
        for place in (real := path.resolve(), *real.parents):
            if owners.get(place, path) != path:
                raise UserError(f"{owners[place]} also holds the images of {path}: remove the link")


def _images(folder: Path) -> list[Path]:
    """Leaves out folders and pipes with an image's name. A broken link stays, to be refused."""
    named = (path for path in _files(folder) if path.suffix.lower() in SUFFIXES)
    return [path for path in named if path.is_file() or not path.exists()]


def _files(folder: Path) -> list[Path]:
    found = folder.rglob("*")
    return sorted(path for path in found if all(map(_is_visible, path.relative_to(folder).parts)))


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _is_visible(path.name) and path.is_dir())


def _is_visible(name: str) -> bool:
    return not name.startswith((".", *LITTER))
