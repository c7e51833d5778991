"""The back end "cvxpylayers": the program with all of its rows, solved by other libraries."""
