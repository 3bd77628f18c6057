"""Abrupt changes: ``finding`` reads a result's images, ``command`` publishes the maps, and ``patches`` the polygons."""
