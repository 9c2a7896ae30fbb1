"""Models, their structure, and what follows from their coefficients alone."""
