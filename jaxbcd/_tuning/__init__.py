"""PI and PID controllers for a model, or for all the models that a fit allows."""
