"""The optimisers that Ensemble is raced against, each at its best settings."""
