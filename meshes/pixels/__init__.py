"""Integrals over a raster's pixels for the cells of any mesh, whichever of the two is finer."""
