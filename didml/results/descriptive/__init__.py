"""Tables of plain means that describe a design: raw trends, one cell's two-by-two table, and covariate balance."""
