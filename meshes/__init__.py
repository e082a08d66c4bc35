"""Gmsh scripts: shapes and users' files become a grid with named places."""
