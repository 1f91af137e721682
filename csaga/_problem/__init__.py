"""What is solved: the matrix, the losses, the penalty, the order of the rows, and the certificate."""
