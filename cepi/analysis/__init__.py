"""Equilibria, reproduction numbers, characteristic roots and bifurcations, all from the normal form."""
