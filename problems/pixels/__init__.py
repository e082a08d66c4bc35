"""Rasters in a problem on a mesh: in its weak forms, in its habitats' rates, and at the sites of its cohorts."""
