"""The derivatives of a figure by fields and by parameters, from one adjoint."""
