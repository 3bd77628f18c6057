"""The search for a job's items. A large area is searched block by block, so that fusing need not wait for all of it."""

import logging
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date
from functools import cached_property
from itertools import product

import numpy as np
import shapely

from catalogs.errors import ServiceError
from catalogs.products import NotServed, Product
from catalogs.publishing import Manifest
from catalogs.search import Granule, GranuleIndex, Omissions, Search, absent_tiles, check_login, too_many_items
from catalogs.search.region import middle, spans_km
from flows.job.request import Request, Source
from flows.planning.inputs import Inputs, by_role
from flows.planning.same_items import SameItems
from flows.planning.versions import Versions

logger = logging.getLogger(__name__)

_ONE_BLOCK_KM = 400
_BLOCK_DEGREES = 2
_BLOCKS_AT_ONCE = 3
_BLOCKS_TO_COMPARE_PRODUCTS = 4


class AreaSearch:
    """The items from ``first`` to ``last``. Blocks go by their place in ``blocks``, and each is searched once.

    ``established`` are the products that a result already has. A catalog may since have dropped any but a fine one.
    """

    def __init__(
        self,
        request: Request,
        first: date,
        last: date,
        established: Collection[str] = (),
        previous: Manifest | None = None,
    ) -> None:
        self._request, self._first, self._last, self._established = request, first, last, established
        self._versions, self.same_items = Versions(previous), SameItems(request.job)
        self._omissions = Omissions(skip_unreadable=request.job.skip_unreadable)
        self._catalogs: dict[str, Search] = {}
        self._sources = {one.name: Source(request.job.catalog, one) for one in request.fine}
        self._found: dict[int, GranuleIndex] = {}
        self._started: dict[int, Future[GranuleIndex]] = {}
        self._listed: set[str] = set()

    @cached_property
    def blocks(self) -> list[shapely.Geometry]:
        """The area's parts in the cells of a graticule. A catalog with no index is read once, for the whole area."""
        area, job = self._request.area, self._request.job
        catalogs = job.coarse_catalogs if self._request.coarse else (job.catalog,)
        catalogs += tuple(source.catalog for source in self._request.radar_sources)
        if max(spans_km(area)) <= _ONE_BLOCK_KM or not all(self._catalog(name).has_index for name in catalogs):
            return [area]
        west, south, east, north = np.array(area.bounds) / _BLOCK_DEGREES
        corners = product(range(math.floor(west), math.ceil(east)), range(math.floor(south), math.ceil(north)))
        x, y = np.array(list(corners)).T * _BLOCK_DEGREES
        cells = shapely.box(x, y, x + _BLOCK_DEGREES, y + _BLOCK_DEGREES)
        parts = shapely.intersection(cells[shapely.intersects(area, cells)], area)
        return [part for part in parts if part.area]

    def survey(self, last: date) -> list[int]:
        """The few blocks that settle the grid and the offsets between products. The fullest comes first.

        If any block has items of a product by ``last``, so does one of these.
        """
        request, centre = self._request, shapely.Point(middle(self._request.area))
        order = sorted(
            range(len(self.blocks)),
            key=lambda block: (-round(self.blocks[block].area), self.blocks[block].distance(centre)),
        )
        has_offsets = len(request.fine) > 1 or any(len(request.coarse_for(one)) > 1 for one in request.variables)
        chosen = order[:: math.ceil(len(order) / (_BLOCKS_TO_COMPARE_PRODUCTS if has_offsets else 1))]

        def names(block: int) -> set[str]:
            return {granule.product.name for granule in self.index(block).granules if granule.start <= last}

        lacking = {one.name for one in request.products}.difference(*map(names, chosen))
        with self.in_background(order if lacking else ()):
            for block in order:
                if lacking and lacking & names(block):
                    lacking -= names(block)
                    chosen.append(block)
        return chosen

    @contextmanager
    def in_background(self, blocks: Iterable[int]) -> Iterator[None]:
        """Meanwhile, ``blocks`` are searched in this order."""
        pool = ThreadPoolExecutor(_BLOCKS_AT_ONCE, thread_name_prefix="search")
        try:
            for block in blocks:
                if block not in self._found and block not in self._started:
                    self._started[block] = pool.submit(self._search, block)
            yield
        finally:
            pool.shutdown(cancel_futures=True)
            self._started = {block: future for block, future in self._started.items() if not future.cancelled()}

    def is_done(self, block: int) -> bool:
        """Whether :meth:`index` would not wait for the background."""
        return block not in self._started or self._started[block].done()

    def index(self, block: int) -> GranuleIndex:
        """The items of ``block``. One of several is tried once more if a service fails it."""
        with suppress(ServiceError):
            if block in self._started:
                self._found[block] = self._started.pop(block).result()
            elif block not in self._found and len(self.blocks) > 1:
                self._found[block] = self._search(block)
        if block not in self._found:
            self._found[block] = self._search(block)
        return self._found[block]

    def inputs(self, blocks: Sequence[int]) -> Inputs:
        """The items of ``blocks``, with all that has been left out so far."""
        with self.in_background(blocks[1:]):
            granules = merged(self.index(block).granules for block in blocks)
        if len(blocks) == len(self.blocks) > 1:
            absent = {
                name: absent_tiles([one for one in granules if one.product.name == name], self._request.area)
                for name in self._sources
            }
            granules = [replace(granule, absent_tiles=absent[granule.product.name]) for granule in granules]
        unused = self._omissions.records({(granule.product.name, granule.id) for granule in granules})
        return Inputs(self._first, self._last, by_role(granules), {}, self._omissions.unreadable, unused, self._sources)

    def find_in_first(
        self, candidates: Sequence[Source], part: shapely.Geometry | None = None
    ) -> tuple[Source, list[Granule]]:
        """The items in the first of the catalogs that has the product."""
        refusals = []
        for source in candidates:
            try:
                return source, self.find(source.catalog, [source.product], part)
            except NotServed as refusal:
                refusals.append(refusal)
        raise refusals[0]

    def find(self, catalog: str, products: Sequence[Product], part: shapely.Geometry | None = None) -> list[Granule]:
        granules = self._catalog(catalog).granules(products, part)
        if not self._request.job.dry_run:
            check_login(granules)
        return granules

    def _search(self, block: int) -> GranuleIndex:
        request, part = self._request, self.blocks[block]
        fine = self.find(request.job.catalog, request.fine, part)
        self._listed.update(granule.id for granule in fine)
        if len(self._listed) > request.job.max_items:
            raise too_many_items(request.job.max_items)
        others: dict[tuple, Granule] = {}
        for candidates in (*request.coarse_sources, *((source,) for source in request.radar_sources)):
            name = candidates[0].product.name
            try:
                self._sources[name], granules = self.find_in_first(candidates, part)
            except NotServed as refusal:
                if name not in (*self._established, *request.added_coarse):
                    raise
                if name not in (*self._sources, *request.added_coarse):
                    logger.warning("%s", refusal)
                self._sources[name], granules = candidates[0], []
            for granule in granules:
                if (taken := others.setdefault(_observation(granule), granule)) is not granule:
                    self._omissions.leave_out(name, granule.id, f"already taken as {taken.product.name}")
        kept = self.same_items.among([*fine, *others.values()], self._omissions)
        return GranuleIndex(list(map(self._versions.applied_to, kept)))

    def _catalog(self, name: str) -> Search:
        if name not in self._catalogs:
            job, period = self._request.job, (self._first, self._last)
            self._catalogs[name] = Search(
                name,
                self._request.area,
                *period,
                requester_pays=job.requester_pays,
                max_items=job.max_items,
                omissions=self._omissions,
            )
        return self._catalogs[name]


def merged(lists: Iterable[Sequence[Granule]]) -> list[Granule]:
    """In order of day and id, and each once, though several blocks list it."""
    unique: dict[tuple, Granule] = {}
    for granules in lists:
        unique |= {(one.product.name, one.id, one.start, one.grid, one.version): one for one in granules}
    return sorted(unique.values(), key=lambda granule: (granule.day, granule.id))


def _observation(granule: Granule) -> tuple:
    """NASA's ids name one granule in every catalog. Others may be shared by unrelated products."""
    files = () if granule.tile else sorted(asset.href for asset in granule.assets.values())
    return granule.id, *files
