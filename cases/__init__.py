"""The case schema and its formulas. No DOLFINx here, so mistakes are reported at once."""
