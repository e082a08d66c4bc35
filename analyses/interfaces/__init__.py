"""All that an analysis may know of a model. ``problems`` implements these for each kind of case."""
