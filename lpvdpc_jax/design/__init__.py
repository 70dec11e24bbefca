"""The whole route from a record to a rehearsed controller, its verdict and its report."""
