"""From a screened record to an equation: the search, its scores and its ensemble."""
