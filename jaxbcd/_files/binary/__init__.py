"""Formats that a library reads, and frames."""
