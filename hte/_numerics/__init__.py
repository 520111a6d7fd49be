"""Arrays in, arrays out. Matrices of rows are stored terms by rows, so a term is contiguous."""
