"""Keeps programs working that were written for earlier releases. New code needs none of it.

- `old_modules` serves the import paths of modules that have moved.
- `flat_methods` gives the string models the methods that now belong to their parts.
"""
