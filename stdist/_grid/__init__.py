"""Gap filling on grids: geometry, tiles, the fit and one tile's solve."""
