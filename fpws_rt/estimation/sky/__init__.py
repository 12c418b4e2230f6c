"""The planet image (the paper's S), solved in alternation with the starlight."""

from fpws_rt.estimation.sky.sky import Sky

__all__ = ["Sky"]
