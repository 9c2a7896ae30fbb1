"""Problems whose unknowns are the physical parameters of a user's function."""
