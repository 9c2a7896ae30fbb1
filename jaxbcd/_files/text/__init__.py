"""Text tables: their encoding, dialect, layout, numbers and dates."""
