"""The sources of error in space and in time."""
