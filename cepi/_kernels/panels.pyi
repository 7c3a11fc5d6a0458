# This module has only C functions: see src_c/panels.pxd.
