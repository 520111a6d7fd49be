"""Result and Comparison, their follow-ups, and storing them."""
