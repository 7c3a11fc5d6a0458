"""Figures. Results import these modules on first use, so matplotlib stays optional."""
