"""Search the catalogs, and lay out the grid, the tiles and the dates that are due."""
