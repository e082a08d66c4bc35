"""Weak forms in UFL. ``equation`` puts terms together; ``parabolic``, ``verhulst`` and ``ages`` are the models."""
