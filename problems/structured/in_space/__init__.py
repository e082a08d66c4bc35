"""Ages and space together: cohorts that disperse as they age."""
