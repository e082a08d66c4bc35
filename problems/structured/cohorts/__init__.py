"""Cohorts followed along their characteristics, with exact survival, at one place or over a habitat."""
