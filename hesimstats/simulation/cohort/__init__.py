"""The models that run in cycles: Markov cohorts and partitioned survival."""
