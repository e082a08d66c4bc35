"""A case in, a solution out."""
