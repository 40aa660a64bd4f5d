"""What the user gave, checked once: arguments, residuals, Jacobians, loss, matrix unknowns."""
