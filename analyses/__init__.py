"""What is asked of a model, written once for all models. It sees only ``analyses.interfaces``."""
