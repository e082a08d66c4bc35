"""The part of the report that can be explored: frames of density, packed into the page and drawn by its script."""
