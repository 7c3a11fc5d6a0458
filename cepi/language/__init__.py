"""The language in which models are described."""
