"""Joint-histogram estimators, measures of a histogram, and losses."""
