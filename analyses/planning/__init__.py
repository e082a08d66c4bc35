"""The best plans of controls under their budgets, and the best values of parameters."""
