"""Simulation: choosing a kernel, sizing its buffers and returning a Solution."""
