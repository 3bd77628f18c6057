"""A user's own imagery in a folder: the scenes that a product's ``files`` patterns pick out."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from typing import NamedTuple

from catalogs.errors import CatalogError
from catalogs.products import Product, split_key
from catalogs.products.patterns import NamePattern
from catalogs.search.downloads import File


class OwnScene(NamedTuple):
    """``files`` are by their keys in the product. One may be lacking, which its read will report."""

    id: str
    day: date
    files: dict[str, File]


def own_scenes(product: Product, files: Iterable[File]) -> Iterator[OwnScene]:
    """A scene for each file of the product's first band, with the other files of the same day and ``{id}``."""
    patterns = {key: NamePattern(text) for key, text in product.files.items()}
    first = split_key(next(iter(product.bands.values())).asset)[0]
    groups: dict[tuple[date, str], dict[str, list[File]]] = defaultdict(lambda: defaultdict(list))
    for file in sorted(files, key=lambda file: file.name):
        if matches := {key: found for key, one in patterns.items() if (found := _match(one, file, product))}:
            # The image's pattern, such as "{date}*.tif", may fit its mask too. The longer pattern says more.
            key = max(matches, key=lambda key: len(product.files[key]))
            groups[matches[key]][key].append(file)
    for (day, _), by_key in sorted(groups.items()):
        images = by_key.pop(first, [])
        for image in images:
            others = {key: _beside(image, candidates, product) for key, candidates in by_key.items()}
            for other in others.values():
                _beside(other, images, product)
            yield OwnScene(image.name.rpartition(".")[0] or image.name, day, {first: image} | others)


def _match(pattern: NamePattern, file: File, product: Product) -> tuple[date, str] | None:
    try:
        return pattern.match(file.name)
    except ValueError:
        raise CatalogError(
            f"The name {file.name!r} fits the 'files' of product '{product.name}', but its date is no day. "
            "Rename it, or give the date's form, as in {date:%d-%m-%Y}."
        ) from None


def _beside(image: File, candidates: list[File], product: Product) -> File:
    """The one of ``candidates`` that belongs with ``image``."""
    beside = [file for file in candidates if file.folder == image.folder] or candidates
    if len(beside) > 1:
        raise CatalogError(
            f"Both {beside[0].name!r} and {beside[1].name!r} may belong to {image.name!r}. In the 'files' of product "
            f"'{product.name}', put {{id}} where the names of one scene agree."
        )
    return beside[0]
