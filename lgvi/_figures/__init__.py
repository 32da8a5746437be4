"""Figures and moving pictures. matplotlib is imported only when one is drawn."""
