"""A study in, stored replications out: the grid, seeds, execution, the store and summaries.

The harness runs, stores and summarises named quantities, and knows nothing of what they mean.
Its rooms, each of which imports only those before it: usercode, spec, store, summary, run.
"""
