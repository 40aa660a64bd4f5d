"""`summary`: a fit as text, as HTML and as a plot."""
