"""From a model's description to its normal form, its derivatives and machine code."""
