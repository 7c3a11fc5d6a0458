"""What the tests of models with densities share."""

import numpy as np

import cepi


def population(initial, **options):
    """A model with one density u, and its total P."""
    model = cepi.Model(**options)
    (u,) = model.densities(u=initial)
    (P,) = model.define(P=cepi.integral(u))
    return model, u, P


def relative_error(found, truth):
    return np.abs(found / truth - 1).max()


def error_against_peak(found, truth):
    return np.abs(found - truth).max() / np.abs(truth).max()
