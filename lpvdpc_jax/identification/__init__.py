"""From a record to a predictor: what to choose, and how well it does."""
