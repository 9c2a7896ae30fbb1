"""Files: records read from tables and arrays, and models and results saved as JSON."""
