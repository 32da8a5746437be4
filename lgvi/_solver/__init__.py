"""One discrete Euler–Lagrange step. It knows no particular group, model or rule."""
