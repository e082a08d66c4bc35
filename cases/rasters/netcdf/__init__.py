"""NetCDF files that follow the CF conventions, or the habits of ocean and weather models."""
