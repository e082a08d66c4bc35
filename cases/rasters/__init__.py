"""Rasters: their table in a case, their files, and their values in the plane of the mesh."""
