"""The search for the best minimum: candidates are drawn, screened, and raced in the engine."""
