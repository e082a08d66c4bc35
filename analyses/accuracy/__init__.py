"""Every answer's error, from comparisons with other resolutions, and the search for one that is fine enough."""
