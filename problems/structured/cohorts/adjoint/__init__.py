"""The derivatives of a figure of cohorts, from one adjoint that follows their characteristics backwards."""
