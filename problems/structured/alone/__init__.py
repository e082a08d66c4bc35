"""The age model: Lotka-McKendrick by upwind discontinuous Galerkin."""
