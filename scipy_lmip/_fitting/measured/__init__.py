"""Data as they were measured. Each layer turns them into residuals, and none adds a solver."""
