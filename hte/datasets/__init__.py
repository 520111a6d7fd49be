"""Three real data sets, and simulated designs for teaching."""

from hte.datasets._bundled import describe, load
from hte.datasets._designs import simulate

__all__ = ["describe", "load", "simulate"]
