"""Records from users' files. Each format becomes a `Table`, and `records` makes sense of that."""
