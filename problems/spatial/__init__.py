"""The dispersal model: diffusion, drift and growth over habitats."""
