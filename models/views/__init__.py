"""Plots and animations of the shipped models."""
