"""Predicted effects, and the worth of acting on them. docs/targeting.md gives the method."""
