"""`constraints` translated into oracles: polyhedra, sets of the user, products, intersections."""
