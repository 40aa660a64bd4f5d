"""The iterations: the default method, the paper's two, and what they share."""
