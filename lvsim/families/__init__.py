"""The outcome families: what distribution an expert gives the outcome."""
