"""Publish a series of layers as COGs, a Zarr cube and a STAC catalog, so that readers never see half a result."""

from catalogs.publishing.draft import SOFTWARE_VERSION, Draft
from catalogs.publishing.layers import Category, Layer
from catalogs.publishing.manifest import Block, Citation, Credits, Item, Manifest, Series, Slices, item_id
from catalogs.publishing.privacy import without_local_paths
from catalogs.publishing.publication import KEEP_DAYS, Publication, find_previous, signature

__all__ = [
    "KEEP_DAYS",
    "SOFTWARE_VERSION",
    "Block",
    "Category",
    "Citation",
    "Credits",
    "Draft",
    "Item",
    "Layer",
    "Manifest",
    "Publication",
    "Series",
    "Slices",
    "find_previous",
    "item_id",
    "signature",
    "without_local_paths",
]
