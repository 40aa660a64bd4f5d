"""The layer for fitters: `curve_fit`, the search for a start, and covariances."""
