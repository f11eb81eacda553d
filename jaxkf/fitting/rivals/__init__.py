"""Other explanations of the same data, compared by marginal likelihood."""
