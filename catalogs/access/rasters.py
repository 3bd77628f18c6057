"""The stored values of one GeoTIFF on any window, read in whole blocks through the block cache."""

import math
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray
from pyproj.exceptions import ProjError
from rasterio.enums import MaskFlags, Resampling
from rasterio.io import DatasetReader
from rasterio.session import DummySession

from catalogs.access.assets import Asset, ReadFailure
from catalogs.access.blocks import block_cache
from catalogs.access.lattice import Window, reduced_cells
from catalogs.access.opening import Opener
from catalogs.access.threads import crs_thread

NO_FLAGS = 0xFFFF
# A file in strips may have one row to a block.
_FEWEST_BLOCK_ROWS = 32
_FILES_REMEMBERED = 2**15

Place = tuple[int, int]


class Cut(NamedTuple):
    """What a window takes of a block, along one axis: these cells of the block, to those of the window."""

    cells: slice
    into: slice


_CELLS_AT_ONCE = 2**24

_registry_lock = threading.Lock()
_claims = threading.Condition()


@dataclass(frozen=True)
class Header:
    """``window`` is the cells that a file fills, by its own georeference."""

    window: Window
    transform: Affine
    block_shape: tuple[int, int]
    nodata: float | None

    def cuts_under(self, window: Window) -> dict[Place, tuple[Cut, Cut]]:
        """The rows and columns that ``window``, on the file's lattice, takes of each block, by its row and column."""
        corner = window.row - self.window.row, window.column - self.window.column
        return _cuts_under(corner, window.shape, self.window.shape, self.block_shape)


class _PixelReader(DatasetReader):
    """For a file whose CRS is known: working that out is four fifths of the cost of opening."""

    @property
    def mask_flag_enums(self) -> tuple[list[MaskFlags], ...]:
        """No mask is used, and rasterio would hold the GIL while it searched the whole file for one."""
        return ([MaskFlags.all_valid],) * self.count

    def read_crs(self) -> Any:
        return None


class _HeaderReader(_PixelReader):
    """One thread parses every CRS, because each that does so must first open PROJ's database."""

    def read_crs(self) -> Any:
        return crs_thread().submit(_in_gdal_env, partial(DatasetReader.read_crs, self)).result()


def _in_gdal_env(action: Callable[[], Any]) -> Any:
    with rasterio.Env(session=DummySession(), GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
        return action()


class Raster:
    """One file. Two threads that need the same block fetch it once, and those that need others do not wait."""

    def __init__(self, asset: Asset) -> None:
        self._asset = asset
        self._header: Header | None = None
        self._header_lock = threading.Lock()
        self._being_fetched: set[Place] = set()

    @staticmethod
    def of(asset: Asset) -> "Raster":
        with _registry_lock:
            return _raster(asset, asset.search)

    def header(self, opener: Opener, siblings: Iterable[Asset] = (), wanted: Window | None = None) -> Header:
        """``siblings`` are the files of the same item. If one is open and has the same transform, its CRS is taken.

        If the file has to be opened, the blocks under ``wanted`` go into the cache.
        """

        def read(describe: Callable[[DatasetReader], Any], dataset: DatasetReader) -> Any:
            header = describe(dataset)
            if header and wanted and wanted.lattice == header.window.lattice and block_cache().room:
                list(self._read_blocks(dataset, header, header.cuts_under(wanted)))
            return header

        with self._header_lock:
            if self._header is None and (known := [header for one in siblings if (header := Raster.of(one)._header)]):
                self._header = opener.use(
                    self._asset, partial(read, partial(_header_like, known, self._asset)), _PixelReader
                )
            if self._header is None:
                describe = partial(_read_header, self._asset)
                self._header = opener.use(self._asset, partial(read, describe), _HeaderReader)
            return self._header

    @property
    def is_being_read(self) -> bool:
        return self._header_lock.locked() or bool(self._being_fetched)

    def is_cached(self, window: Window) -> bool:
        """Whether :meth:`fetch` would find all that it needs in the cache."""
        header, cache = self._header, block_cache()
        if header is None or header.window.lattice != window.lattice:
            return False
        return all((self, *place) in cache for place in header.cuts_under(window))

    def cache(self, window: Window, opener: Opener, siblings: Iterable[Asset] = ()) -> None:
        """Put the blocks under ``window`` into the cache, if the file is on its lattice."""
        header = self.header(opener, siblings, window)
        if header.window.lattice == window.lattice:
            cuts = header.cuts_under(window).items()
            self._parts({place: cut for place, cut in cuts if (self, *place) not in block_cache()}, header, opener)

    def fetch(self, window: Window, dtype: str, opener: Opener) -> Callable[[], NDArray[Any]]:
        """Get the blocks under ``window``, and return the function that makes an image of them when it is needed.

        ``dtype`` is "float32" for measurements (NaN where missing) or "uint16" for flags (NO_FLAGS outside the file).
        A file on another lattice is read by nearest neighbour.
        """
        header = self.header(opener)
        source = header.window
        if source.lattice == window.lattice:
            cuts = header.cuts_under(window)
            parts = self._parts(cuts, header, opener)
            return partial(_assemble, parts, cuts, header, window, dtype)
        rows, columns = (np.floor(position).astype(np.intp) for position in window.centres_on(source.lattice))
        # One cell beyond the file stands for all the space outside it.
        rows = rows.clip(source.row - 1, source.row + source.height)
        columns = columns.clip(source.column - 1, source.column + source.width)
        around = Window.around(source.lattice, rows, columns)
        assemble = self.fetch(around, dtype, opener)
        return lambda: gather(assemble(), rows - around.row, columns - around.column)

    def _parts(self, cuts: dict[Place, tuple[Cut, Cut]], header: Header, opener: Opener) -> dict[Place, NDArray[Any]]:
        """The wanted rows of each block."""
        cache = block_cache()

        def read_missing(dataset: DatasetReader) -> None:
            for place, block in self._read_blocks(dataset, header, missing):
                missing.remove(place)
                parts[place] = block[cuts[place][0].cells].copy()

        def take_cached(places: Collection[Place]) -> set[Place]:
            """Add the cached ones of ``places`` to the parts, and return the others."""
            parts.update((place, cache.get((self, *place), cuts[place][0].cells)) for place in places)
            return {place for place in places if parts[place] is None}

        parts: dict[Place, Any] = {}
        if lacking := take_cached(cuts):
            with self._claim(lacking) as claimed:
                if missing := claimed | take_cached(lacking):
                    opener.use(self._asset, read_missing, _PixelReader)
        return parts

    def _read_blocks(
        self, dataset: DatasetReader, header: Header, places: Collection[Place]
    ) -> Iterator[tuple[Place, NDArray[Any]]]:
        """The blocks at ``places``, each of which is put in the cache on the way."""
        cache, (height, width) = block_cache(), header.block_shape
        for rows, columns in _rectangles(sorted(places)):
            row_span = rows.start * height, min(rows.stop * height, header.window.height)
            column_span = columns.start * width, min(columns.stop * width, header.window.width)
            pixels = _read(self._asset, dataset, row_span, column_span)
            for down, across in product(rows, columns):
                y, x = (down - rows.start) * height, (across - columns.start) * width
                block = pixels[y : y + height, x : x + width]
                cache.put((self, down, across), block)
                yield (down, across), block

    @contextmanager
    def _claim(self, places: set[Place]) -> Iterator[set[Place]]:
        """Wait until no thread is fetching any of ``places``. Gives the blocks that this one is then to fetch."""
        cache = block_cache()
        with _claims:
            _claims.wait_for(lambda: self._being_fetched.isdisjoint(places))
            claimed = {place for place in places if (self, *place) not in cache}
            self._being_fetched |= claimed
        try:
            yield claimed
        finally:
            with _claims:
                self._being_fetched -= claimed
                _claims.notify_all()


def _assemble(
    parts: dict[Place, NDArray[Any]], cuts: dict[Place, tuple[Cut, Cut]], header: Header, window: Window, dtype: str
) -> NDArray[Any]:
    is_inside = header.window.holds(window)
    pixels = np.empty(window.shape, dtype) if is_inside else np.full(window.shape, fill_value(dtype))
    for place, (rows, columns) in cuts.items():
        part = parts[place][:, columns.cells]
        if dtype == "uint16" and part.dtype.kind == "f":
            part = np.where(np.isfinite(part), part, NO_FLAGS).astype(np.int64)
        # Flags wrap round, so that a signed fill of -1 becomes NO_FLAGS.
        pixels[rows.into, columns.into] = part
    if dtype == "float32" and header.nodata is not None and (missing := pixels == np.float32(header.nodata)).any():
        np.copyto(pixels, np.nan, where=missing)
    return pixels


@lru_cache(maxsize=_FILES_REMEMBERED)
def _raster(asset: Asset, _search: str) -> Raster:
    return Raster(asset)


def _read_header(asset: Asset, dataset: DatasetReader) -> Header:
    stated = asset.stated_grid
    if dataset.crs:
        crs = dataset.crs.wkt
    elif stated and np.allclose(dataset.bounds, stated.bounds, rtol=0, atol=stated.lattice.cell_width / 100):
        crs = stated.lattice.crs
    else:
        raise ReadFailure("it has no coordinate system" + (", and is not on its item's grid" if stated else ""))
    try:
        return _header_on(Window.of(crs, *_cells_of(asset, dataset)), asset, dataset)
    except ValueError as error:
        raise ReadFailure(str(error)) from None
    except (ArithmeticError, ProjError):
        raise ReadFailure("its georeference is damaged") from None


def _cells_of(asset: Asset, dataset: DatasetReader) -> tuple[Affine, tuple[int, int]]:
    """The transform and the shape of the file as it is read."""
    factor = asset.reduction.factor if asset.reduction else 1
    if min(dataset.shape) < factor:
        raise ReadFailure("it is much smaller than one pixel of the result")
    return reduced_cells(dataset.transform, dataset.shape, factor)


def _header_like(siblings: Iterable[Header], asset: Asset, dataset: DatasetReader) -> Header | None:
    cells = _cells_of(asset, dataset)
    alike = next((one for one in siblings if (one.transform, one.window.shape) == cells), None)
    return _header_on(alike.window, asset, dataset) if alike else None


def _header_on(window: Window, asset: Asset, dataset: DatasetReader) -> Header:
    if asset.band is None and dataset.count != 1:
        raise ReadFailure(f"it holds {dataset.count} bands; name one of them after the asset's key, as in image#1")
    if (asset.band or 1) > dataset.count:
        raise ReadFailure(f"it has no band {asset.band}, only {dataset.count}")
    height, width = dataset.block_shapes[0]
    blocks = height * math.ceil(_FEWEST_BLOCK_ROWS / height), width
    return Header(window, _cells_of(asset, dataset)[0], blocks, dataset.nodata)


def _read(asset: Asset, dataset: DatasetReader, rows: tuple[int, int], columns: tuple[int, int]) -> NDArray[Any]:
    if asset.reduction is None:
        return dataset.read(asset.band or 1, window=(rows, columns))
    factor, is_averaged, fill = asset.reduction
    window, shape = np.multiply([rows, columns], factor).tolist(), (rows[1] - rows[0], columns[1] - columns[0])
    if fill is not None and dataset.nodata is None:
        return _means_without(fill, dataset, asset.band or 1, window, factor)
    resampling = Resampling.average if is_averaged else Resampling.nearest
    return dataset.read(asset.band or 1, window=tuple(map(tuple, window)), out_shape=shape, resampling=resampling)


def _means_without(fill: float, dataset: DatasetReader, band: int, window: list, factor: int) -> NDArray[np.float32]:
    """The mean of the data in each square of ``factor`` cells, or NaN. GDAL would count ``fill`` as data."""
    (top, bottom), (left, right) = window
    step, means = factor * max(_CELLS_AT_ONCE // ((right - left) * factor), 1), []
    for row in range(top, bottom, step):
        cells = dataset.read(band, window=((row, min(row + step, bottom)), (left, right)))
        squares = cells.reshape(len(cells) // factor, factor, -1, factor)
        is_data = (squares != fill) & np.isfinite(squares)
        with np.errstate(invalid="ignore"):
            means.append(squares.sum((1, 3), np.float64, where=is_data) / is_data.sum((1, 3)))
    return np.concatenate(means, dtype=np.float32)


@lru_cache(maxsize=1024)
def _cuts_under(corner: Place, shape: Place, file_shape: Place, block_shape: Place) -> dict[Place, tuple[Cut, Cut]]:
    rows, columns = map(_cuts, corner, shape, file_shape, block_shape)
    return {(down, across): (rows[down], columns[across]) for down, across in product(rows, columns)}


def _cuts(first: int, length: int, file_length: int, size: int) -> dict[int, Cut]:
    """The part of each block of ``size``, by its number, that lies in the ``length`` cells from ``first`` on."""
    cells, cuts = range(max(first, 0), min(first + length, file_length)), {}
    for block in range(cells[0] // size, cells[-1] // size + 1) if cells else ():
        start, stop = max(cells.start, block * size), min(cells.stop, (block + 1) * size)
        cuts[block] = Cut(slice(start - block * size, stop - block * size), slice(start - first, stop - first))
    return cuts


def _rectangles(blocks: list[Place]) -> Iterator[tuple[range, range]]:
    """Blocks in reading order as a few rectangles, each of which GDAL fetches in one round of requests."""
    open_runs: dict[range, range] = {}
    for (down, _), run in groupby(enumerate(blocks), lambda entry: (entry[1][0], entry[1][1] - entry[0])):
        members = [across for _, (_, across) in run]
        columns = range(members[0], members[-1] + 1)
        rows = open_runs.get(columns, range(down, down))
        if rows.stop != down:
            yield rows, columns
            rows = range(down, down)
        open_runs[columns] = range(rows.start, down + 1)
    yield from ((rows, columns) for columns, rows in open_runs.items())


def gather(pixels: NDArray[Any], rows: NDArray[np.intp], columns: NDArray[np.intp]) -> NDArray[Any]:
    """``pixels[rows, columns]``, quicker where rows are (height, 1) and columns (1, width)."""
    if rows.shape[1] == 1 and columns.shape[0] == 1:
        return pixels.take(columns[0], axis=1).take(rows[:, 0], axis=0)
    return pixels.take(rows * pixels.shape[1] + columns)


def fill_value(dtype: str) -> Any:
    return np.float32(np.nan) if dtype == "float32" else np.uint16(NO_FLAGS)
