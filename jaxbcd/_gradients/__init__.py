"""Gradients of the cost in the user's own hands: checking them, and training with them."""
