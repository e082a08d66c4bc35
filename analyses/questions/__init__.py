"""Questions that take many runs of one case: thresholds, sweeps and uncertain parameters."""
