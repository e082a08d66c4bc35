"""Populations with ages, at one place or over a habitat."""
