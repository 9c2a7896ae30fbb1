"""From any table to a record: which columns to take, and what they hold."""
